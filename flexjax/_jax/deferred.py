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


def _lower(ctx: Any, *arrays: Any, fn: Callable, mesh: Any, **_: Any) -> Any:
    if mesh is None:
        return mlir.lower_fun(fn, True)(ctx, *arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        avals = [ShapedArray(x.shape, x.dtype) for x in ctx.avals_in]
        inner = ctx.replace(avals_in=avals)
        results = mlir.lower_fun(fn, True)(inner, *arrays)
    ctx.set_tokens_out(inner.tokens_out)
    return results


_call = Primitive("flexjax_deferred")
_call.multiple_results = True
_call.def_effectful_abstract_eval(lambda *_, fn, results, does, mesh: (results, does))
_call.def_impl(lambda *arrays, fn, **_: fn(*arrays))
mlir.register_lowering(_call, _lower)


def deferred(
    fn: Callable[..., T], like: Any, effects: Any = (), mesh: Any = None
) -> Callable[..., T]:
    """`fn`, whose result is shaped `like` this. It must close over no tracer.

    With a `mesh`, it is traced under that mesh, as if no `shard_map` were around the call. The
    call has no rule for `vmap` or a derivative.
    """
    shapes, structure = jax.tree.flatten(like)
    results = tuple(ShapedArray(x.shape, x.dtype) for x in shapes)
    flat = lambda *arrays: jax.tree.leaves(fn(*arrays))

    def call(*arrays: Array) -> T:
        found = _call.bind(*arrays, fn=flat, results=results, does=frozenset(effects), mesh=mesh)
        return structure.unflatten(found)

    return call
