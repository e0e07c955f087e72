"""One operation of a program, on values that have the members of a batch as their last axis.

`jax.vmap` can do each of them, and does those not listed here. But it moves the members to the
front, which costs time to compile and, for sums and products, time to run.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Literal
from jaxtyping import Array

_ENTRYWISE = frozenset(
    """
    abs add add_any and convert_element_type copy div eq exp exp2 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem select_n sign sqrt square
    stop_gradient sub tanh
    """.split()  # noqa: SIM905
)
# These name the axes that they act on, and the numbers of those stay as they are.
_ALONG_AXES = frozenset(
    """
    argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_sum rev
    split squeeze
    """.split()  # noqa: SIM905
)
# `vmap` takes these as they lie. Some others, such as sparse products, need the members first.
_ANY_AXIS = frozenset({"dot_general", "dynamic_slice", "gather", "pad", "slice", "transpose"})
_LARGEST_PRODUCT = 256  # multiplications of two matrices, above which a library is faster


def with_lanes(x: Any, width: int) -> Array:
    return lax.broadcast_in_dim(x, (*np.shape(x), width), tuple(range(np.ndim(x))))


def evaluate_equation(jaxpr: Any, eqn: Any, *values: Any) -> list[Any]:
    inputs = {v: x for v, x in zip(eqn.invars, values, strict=True) if not isinstance(v, Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(inputs), outvars=eqn.outvars, eqns=[eqn])
    return eval_jaxpr(alone, [], *inputs.values())


def equation_in_lanes(
    jaxpr: Any, eqn: Any, values: list[Any], varies: list[bool], width: int
) -> Any:
    """The equation's results, each with a lane axis. `varies` marks the values that have one."""
    name, params, x = eqn.primitive.name, eqn.params, values[0]
    spread = lambda: [x if v else with_lanes(x, width) for x, v in zip(values, varies, strict=True)]
    shape = (*eqn.outvars[0].aval.shape, width) if eqn.outvars else ()
    last = len(shape) - 1

    def bind(*operands: Any) -> list[Any]:
        result = eqn.primitive.bind(*operands, **params)
        return result if eqn.primitive.multiple_results else [result]

    def stretched(x: Any, has_lanes: bool) -> Any:
        axes = (*range(np.ndim(x) - has_lanes), *[last] * has_lanes)
        return x if np.shape(x) == shape else lax.broadcast_in_dim(x, shape, axes)

    if name in _ENTRYWISE and params.get("sharding") is None:
        return bind(*map(stretched, values, varies))
    if name in _ALONG_AXES and params.get("out_sharding") is None:
        return bind(*spread())
    if name == "reduce":  # The second half of its operands are the values that it starts from.
        return bind(*spread()[: len(values) // 2], *values[len(values) // 2 :])
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], last))]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(x, shape)]
    if name == "dot_general" and all(varies) and (product := _product(eqn, *values)) is not None:
        return [product]
    one = partial(evaluate_equation, jaxpr, eqn)
    if name in _ANY_AXIS:
        return jax.vmap(one, [-1 if v else None for v in varies], -1)(*values)
    values = [jnp.moveaxis(x, -1, 0) if v else x for x, v in zip(values, varies, strict=True)]
    return jax.vmap(one, [0 if v else None for v in varies], -1)(*values)


def _product(eqn: Any, a: Array, b: Array) -> Array | None:
    """A small product as a sum over an outer axis. None if that is slower or not the same."""
    (summed, paired), result = eqn.params["dimension_numbers"], eqn.outvars[0].aval
    shape = (*(a.shape[axis] for axis in summed[0]), *result.shape)
    largest = max(_LARGEST_PRODUCT, *(x.aval.size for x in eqn.invars))
    if math.prod(shape) > largest or not a.dtype == b.dtype == result.dtype:
        return None
    # In other types, a sum of terms is widened or rounded otherwise than a product is.
    if result.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        return None
    shared = len(summed[0]) + len(paired[0])

    def stretched(x: Array, side: int, first: int) -> Array:
        own = [k for k in range(x.ndim - 1) if k not in (*summed[side], *paired[side])]
        x = lax.transpose(x, (*summed[side], *paired[side], *own, x.ndim - 1))
        axes = (*range(shared), *range(first, first + len(own)), len(shape))
        return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), axes)

    terms = stretched(a, 0, shared) * stretched(b, 1, a.ndim - 1)
    return jnp.sum(terms, axis=tuple(range(len(summed[0]))))
