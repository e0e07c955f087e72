"""Compile a small solve into one CPU kernel, where a step takes up to a tenth of the time.

XLA runs each operation as a kernel of its own, and on small arrays the launches are most of
the cost. From jaxlib 0.12 it merges a small loop unasked, unless the loop calls a library
such as LAPACK. Earlier versions must be asked, and fail to compile what they cannot merge.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .jaxprs import equations_in

_MUST_ASK = tuple(map(int, jaxlib.version.__version__.split(".")[:2])) < (0, 12)
LIBRARY_SIZE = 4096  # from this many entries on, XLA hands a sum to a library
LARGEST_INLINED = 32  # rows of a matrix, above which a library factorises it faster
_LARGEST = 127  # unknowns, so that 32 past steps stay below `LIBRARY_SIZE`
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
    flexjax_merge reduce_precision reshard unvmap_any
    """.split()  # noqa: SIM905
)


def fits_one_kernel(unknowns: int, data: PyTree, jaxprs: list[Any]) -> bool:
    """Whether a problem is so small and plain that its steps had better call no library."""
    is_small = all(x.size < LIBRARY_SIZE for x in jax.tree.leaves(data) if hasattr(x, "size"))
    return unknowns <= _LARGEST and is_small and all(map(_needs_no_library, jaxprs))


def inlined(inline: bool, *args: Any, loops: Callable, library: Callable) -> Any:
    """`loops(*args)` on a CPU if one kernel is wanted."""
    return lax.platform_dependent(*args, cpu=loops, default=library) if inline else library(*args)


def one_kernel(fn: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """The same function, as one kernel where that is safe. It must not be vectorised."""

    def call(*args: Array) -> list[Array]:
        # An empty argument is unused in spite of the barriers below.
        if not (_MUST_ASK and all(_is_small(x) and x.size for x in args)):
            return fn(*args)
        closed = jax.make_jaxpr(fn)(*args)
        if closed.effects or not _needs_no_library(closed):
            return jaxpr_as_fun(closed)(*args)
        return _call.bind(*args, program=closed)

    return call


def _lower(ctx: Any, *args: Any, program: Any) -> Any:
    plain, module = jaxpr_as_fun(program), ctx.module_context

    def merged(*args: Array) -> list[Array]:
        # XLA aborts on an argument that the kernel does not use. So all are returned, and the
        # outer barriers stop them from being folded in or pruned. The request goes to whatever
        # made each result: the inner barrier makes that this call.
        returning = jax.jit(lambda *args: lax.optimization_barrier((plain(*args), args)))
        both = returning(*lax.optimization_barrier(args))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    # A kernel cannot communicate, so it must be on one device, or inside a `shard_map` over all
    # axes. An exported program may later be called with input that is spread over devices.
    devices = module.axis_context
    if hasattr(devices, "manual_axes"):
        is_local = set(devices.manual_axes) == set(devices.mesh.axis_names)
    else:
        is_local = getattr(devices, "num_devices", None) == 1
    is_safe = is_local and not module.lowering_parameters.for_export
    is_cpu = tuple(ctx.platforms or module.platforms) == ("cpu",)
    return mlir.lower_fun(merged if is_cpu and is_safe else plain, True)(ctx, *args)


_call = Primitive("flexjax_one_kernel")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, program: program.out_avals)
_call.def_impl(lambda *args, program: jaxpr_as_fun(program)(*args))
mlir.register_lowering(_call, _lower)


def _needs_no_library(jaxpr: Any) -> bool:
    """Whether XLA writes its own CPU code for every operation. False for an unknown one."""
    return all(map(_is_own_code, equations_in([jaxpr], _cpu_jaxprs)))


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
