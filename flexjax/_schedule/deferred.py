"""Put off tracing a function until it is lowered or run.

JAX traces much that it then throws away: the branches for other platforms, the unbatched form of
a function under `vmap`, and the forward solve of a reverse derivative. For a whole solver each of
those takes a second.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

T = TypeVar("T")

_call = Primitive("flexjax_deferred")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, fn, results: results)
_call.def_impl(lambda *arrays, fn, results: fn(*arrays))
mlir.register_lowering(
    _call, lambda ctx, *arrays, fn, results: mlir.lower_fun(fn, True)(ctx, *arrays)
)


def deferred(fn: Callable[..., T], like: Any) -> Callable[..., T]:
    """`fn`, whose result is shaped `like` this. It must have no effect, and close over no tracer.

    The call has no rule for `vmap` or a derivative, so it belongs inside a `custom_vmap`.
    """
    shapes, structure = jax.tree.flatten(like)
    results = tuple(ShapedArray(x.shape, x.dtype) for x in shapes)
    flat = lambda *arrays: jax.tree.leaves(fn(*arrays))

    def call(*arrays: Array) -> T:
        return structure.unflatten(_call.bind(*arrays, fn=flat, results=results))

    return call
