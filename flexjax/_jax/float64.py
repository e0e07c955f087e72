"""Float64 inside a float32 program, with no global setting.

A bare `with jax.enable_x64()` fails under `jit` and `vmap`, because what it traced is transformed
and lowered after the block has ended. So the function is hidden in a primitive, and is traced only
while that primitive is being lowered. No float64 array ever enters or leaves it.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .one_kernel import one_kernel
from .platform import on_leaves

T = TypeVar("T")

_call = Primitive("flexjax_in_float64")
_call.multiple_results = True
_call.def_effectful_abstract_eval(lambda *_, fn, results, does: (results, does))
_call.def_impl(lambda *arrays, **params: jax.jit(partial(_call.bind, **params))(*arrays))


def _lower(ctx: Any, *arrays: Any, fn: Callable, **_: Any) -> Any:
    with jax.enable_x64():
        # In an export, the symbolic sizes are integers of the default width, which has changed.
        integer = mlir.dtype_to_ir_type(np.dtype("int64"))
        wider = lambda size: stablehlo.convert(ir.RankedTensorType.get((), integer), size)
        ctx = ctx.replace(dim_var_values=tuple(map(wider, ctx.dim_var_values)))
        return mlir.lower_fun(one_kernel(fn), True)(ctx, *arrays)


def _batch(arrays: Any, axes: Any, *, fn: Callable, results: tuple, does: Any) -> tuple:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    found = _call.bind(
        *(x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs),
        fn=jax.vmap(fn, [None if axis is None else 0 for axis in axes]),
        results=tuple(ShapedArray((size, *x.shape), x.dtype) for x in results),
        does=does,
    )
    return found, [0] * len(results)


mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch


def in_float64(fn: Callable[..., T], *args: Any, like: T, effects: Any = ()) -> T:
    """`fn(*args)` with float64 turned on, and its result rounded to the dtypes in `like`.

    `fn` gets its arguments as they are, and must close over no tracer. It is traced late, so any
    `effects` must be stated. The call has no derivative: it belongs inside a derivative rule.
    """
    call, leaves = on_leaves(fn, args)
    shapes, result_structure = jax.tree.flatten(like)

    def rounded(*leaves: Array) -> list[Array]:
        found = jax.tree.leaves(call(*leaves))
        pairs = zip(map(jnp.asarray, found), shapes, strict=True)
        return [rounded_to(x, s.dtype).astype(s.dtype) for x, s in pairs]

    results = tuple(ShapedArray(x.shape, x.dtype) for x in shapes)
    found = _call.bind(*leaves, fn=rounded, results=results, does=frozenset(effects))
    return result_structure.unflatten(found)


def rounded_to(x: Array, dtype: Any) -> Array:
    """x with the digits that it would have in a narrower float.

    A cast there and back would not do: XLA deletes such a pair on a GPU.
    """
    if x.dtype == np.float64 and dtype == np.float32:
        return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)
    return x


class CannotWiden(Exception):
    """The program holds a callback, or something else that depends on the width of its floats."""


_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
# These hold a function in place of a jaxpr. "hi_primitive" is how JAX calls one defined in Python.
_RUN_PYTHON = "callback", "custom_vmap", "flexjax", "hi_primitive"
_OF_FIXED_WIDTH = {"bitcast_convert_type", "ffi_call", "nextafter", "call_exported"}


def widened(x: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, with float64 in place of float32.

    Calling a user's function with float64 arguments would not do: a `scan` whose carry starts from
    closed-over float32 data raises an error. Derivative rules are left as they are, so the result
    must not be differentiated. Widen the derivative's own trace instead.
    """
    if isinstance(x, np.dtype):
        return _WIDER.get(x, x)
    if isinstance(x, lax.DotAlgorithmPreset | lax.DotAlgorithm):
        return lax.Precision.HIGHEST, lax.Precision.HIGHEST
    if isinstance(x, tuple):
        return getattr(x, "_make", tuple)(map(widened, x))
    if isinstance(x, ClosedJaxpr):
        constants = [np.asarray(c, _WIDER[c.dtype]) if c.dtype in _WIDER else c for c in x.consts]
        return ClosedJaxpr(_rewritten(x.jaxpr), constants)
    return _rewritten(x) if isinstance(x, Jaxpr) else x


def _rewritten(jaxpr: Any) -> Any:
    def aval(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", None)
        return atom.aval.update(dtype=_WIDER[dtype]) if dtype in _WIDER else atom.aval

    variable = cache(lambda v: Var(aval(v)))
    literal = lambda x: Literal(np.asarray(x.val, aval(x).dtype), aval(x))
    atoms = lambda items: [literal(x) if isinstance(x, Literal) else variable(x) for x in items]

    def equation(eqn: Any) -> Any:
        name = eqn.primitive.name
        if any(part in name for part in _RUN_PYTHON) or name in _OF_FIXED_WIDTH:
            raise CannotWiden(name)
        params = {key: widened(value) for key, value in eqn.params.items()}
        return eqn.replace(invars=atoms(eqn.invars), outvars=atoms(eqn.outvars), params=params)

    parts = {name: atoms(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
    return jaxpr.replace(**parts, eqns=list(map(equation, jaxpr.eqns)))
