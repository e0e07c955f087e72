"""Compile a small solve into one CPU kernel, where a step takes up to a tenth of the time.

XLA runs each operation as a kernel of its own, and on small arrays the launches are most of
the cost. From jaxlib 0.12 it merges a small loop unasked, unless the loop calls a library
such as LAPACK. Earlier versions must be asked, and fail to compile what they cannot merge.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import mlir
from jaxtyping import PyTree

from .platform import stays_on_one_cpu

T = TypeVar("T")

_MUST_ASK = tuple(map(int, jaxlib.version.__version__.split(".")[:2])) < (0, 12)
LIBRARY_SIZE = 4096  # from this many entries on, XLA hands a sum to a library
LARGEST_INLINED = 32  # rows of a matrix, above which a library factorises it faster
_LARGEST = 127  # unknowns, so that 32 past steps stay below that
_DTYPES = {"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"}
_PRIMITIVES = frozenset(
    """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p log2 logistic lt max min mul ne neg not one_minus_square or pad
    platform_index pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev rsqrt scan select_n shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


# This is true in a program that `jax.export` has made, which only its lowering can tell.
_is_exported = Primitive("flexjax_is_exported")
_is_exported.def_abstract_eval(lambda: ShapedArray((), bool))
_is_exported.def_impl(lambda: False)
mlir.register_lowering(
    _is_exported,
    lambda ctx: [mlir.ir_constant(np.bool_(ctx.module_context.lowering_parameters.for_export))],
)


def fits_one_kernel(unknowns: int, data: PyTree, jaxprs: list[Any]) -> bool:
    """Whether a problem is so small and plain that its steps had better call no library."""
    is_small = all(x.size < LIBRARY_SIZE for x in jax.tree.leaves(data) if hasattr(x, "size"))
    return unknowns <= _LARGEST and is_small and all(map(_needs_no_library, jaxprs))


def inlined(inline: bool, *args: Any, loops: Callable, library: Callable) -> Any:
    """`loops(*args)` on a CPU if one kernel is wanted."""
    return lax.platform_dependent(*args, cpu=loops, default=library) if inline else library(*args)


def one_kernel(jitted: Any) -> Callable[..., Any]:
    """The same function, as one kernel where that is safe. It must not be vectorised."""

    def merged(*args: Any) -> Any:
        # XLA aborts on an argument that the kernel does not use. So all are returned, and the
        # outer barriers stop them from being folded in or pruned. The request goes to whatever
        # made each result: the inner barrier makes that this call.
        returning = jax.jit(lambda *args: lax.optimization_barrier((jitted(*args), args)))
        both = returning(*lax.optimization_barrier(args))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    def call(*args: Any) -> Any:
        # A kernel cannot communicate, and an empty argument is unused in spite of the barriers.
        may_ask = _MUST_ASK and stays_on_one_cpu() and all(_is_small(x) and x.size for x in args)
        if may_ask and _needs_no_library(jitted.trace(*args).jaxpr):
            # An exported program may later be called with input that is spread over devices.
            on_cpu = lambda *args: lax.cond(_is_exported.bind(), jitted, merged, *args)
            return lax.platform_dependent(*args, cpu=on_cpu, default=jitted)
        return jitted(*args)

    return call


def _needs_no_library(jaxpr: Any) -> bool:
    """Whether XLA writes its own CPU code for every operation. False for an unknown one."""
    seen, waiting = set(), [jaxpr]
    while waiting:
        for eqn in waiting.pop().eqns:
            if not _is_own_code(eqn):
                return False
            inner = [x for x in _cpu_jaxprs(eqn.params) if id(x) not in seen]
            seen.update(map(id, inner))
            waiting += inner
    return True


def _is_small(array: Any) -> bool:
    return array.dtype.name in _DTYPES and array.size < LIBRARY_SIZE


def _is_own_code(eqn: Any) -> bool:
    if eqn.primitive.name not in _PRIMITIVES:
        return False
    arrays = [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if not all(map(_is_small, arrays)):
        return False
    if eqn.primitive.name != "dot_general":
        return True
    # A product of two matrices goes to a library at almost any size.
    (contracted, _), (batched, _) = eqn.params["dimension_numbers"]
    shared = math.prod(arrays[0].shape[axis] for axis in (*contracted, *batched))
    return shared in (arrays[0].size, arrays[1].size)


def _cpu_jaxprs(params: dict[str, Any]) -> list[Any]:
    if platforms := params.get("branches_platforms"):
        pairs = zip(params["branches"], platforms, strict=True)
        return [next(branch for branch, names in pairs if names is None or "cpu" in names)]
    return list(jaxprs_in_params(params))
