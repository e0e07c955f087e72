"""How a batch of solves is scheduled under `jax.vmap`.

An accelerator runs all members at once, in `lanes`. A CPU does the same in blocks that fit its
cache, if the members take about equally many steps. Otherwise it runs them in turn, so that each
costs only its own work.

A function that is scheduled must close over no array, and be the same object in every call, so
that its compiled code is found again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._util.arrays import Flag
from .._util.inputs import is_concrete
from .blocks import FEWEST_LANES, Way, axes, in_blocks, in_turn, those_left
from .branches import unless
from .deferred import deferred
from .devices import over_devices
from .lanes import in_lanes
from .one_kernel import one_kernel
from .platform import on_leaves

T = TypeVar("T")


@eqx.filter_jit
def scheduled(fn: Callable[..., T], *args: Any, is_steady: bool = False, like: Any = None) -> T:
    """`fn(*args)`, with our own rule for `vmap`. `is_steady` says that its work varies little.

    If `fn` has no effect, and its result's shape is stated as `like`, it is traced only if used.
    """
    member, leaves = _jitted(fn, args)
    ways = in_blocks if is_steady else in_turn, in_lanes
    return _with_rule(one_kernel(member), member, ways, leaves, like)


def scheduled_unless(
    is_done: Flag, result: T, fn: Callable[..., T], *args: Any, room: int, like: Any = None
) -> T:
    """`result` if `is_done`, else `fn(*args)`, which needs `room` numbers for its work.

    Outside `jit`, `fn` is not even compiled unless some member needs it.
    """
    if is_known_of_all(is_done):
        return result
    return _scheduled_unless(is_done, result, fn, args, room, like)


@eqx.filter_jit
def _scheduled_unless(
    is_done: Flag, result: T, fn: Callable[..., T], args: tuple, room: int, like: Any
) -> T:
    def rest(is_done: Flag, result: T, *args: Any) -> T:
        return unless(is_done, result, lambda: fn(*args))

    member, leaves = _jitted(rest, (is_done, result, *args))
    way = partial(those_left, structure=jax.tree.structure(result))
    ways = partial(way, room=None), partial(way, room=room)
    return _with_rule(one_kernel(member), member, ways, leaves, like)


@custom_vmap
def _of_all(flag: Flag) -> Flag:
    return flag


_of_all.def_vmap(lambda size, batched, flags: (_of_all(jnp.all(flags)), False))


def is_known_of_all(flag: Flag) -> bool:
    """Whether the flag can be read now, and holds for every member of a batch."""
    found = flag if is_concrete(flag) else _of_all(flag)
    return is_concrete(found) and bool(found)


def if_shared(
    is_shared: Callable[..., bool],
    together: tuple[Callable[..., T], Any],
    alone: tuple[Callable[..., T], Any],
    *args: Any,
    like: T,
) -> T:
    """Call `alone`, but `together` in a batch that `is_shared` accepts.

    `is_shared` gets the arguments with each array replaced by whether the members share it. Each
    function comes with its `out_axes` for `vmap`, and its result is shaped `like` this.
    """
    by_default, leaves = on_leaves(alone[0], args)
    accepts, ways = on_leaves(is_shared, args)[0], (on_leaves(together[0], args)[0], by_default)

    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        is_large = jax.export.is_symbolic_dim(size) or size >= FEWEST_LANES
        is_together = is_large and accepts(*(not b for b in batched))
        fn, out_axes = (ways[0], together[1]) if is_together else (ways[1], alone[1])
        result = jax.vmap(fn, axes(batched), out_axes)(*leaves)
        mark = lambda axis, part: jax.tree.map(lambda _: axis is not None, part)
        return result, jax.tree.map(mark, out_axes, result, is_leaf=lambda x: x is None)

    chooser = custom_vmap(deferred(by_default, like))
    chooser.def_vmap(rule)
    return chooser(*leaves)


def _jitted(fn: Callable[..., T], args: tuple) -> tuple[Any, list[Array]]:
    """`fn` as a jitted function of the arrays in `args`, and those arrays."""
    member, leaves = on_leaves(fn, args)
    # A weak type would be lost on the way through a batch, and cause a second trace.
    strong = [lax.convert_element_type(x, x.dtype) if _is_weak(x) else x for x in leaves]
    return jax.jit(member), strong


def _is_weak(x: Array) -> bool:
    return getattr(jax.typeof(x), "weak_type", False)


def _with_rule(
    whole: Callable, member: Any, ways: tuple[Way, Way], leaves: list[Array], like: Any
) -> Any:
    """Run `whole`. Under `vmap` run a batch of `member`, in the CPU's way or the accelerators'."""
    later = deferred
    if like is None:
        traced = member.trace(*leaves)
        # JAX must see an effect, such as a progress bar's, while it traces.
        like, later = traced.out_info, (lambda fn, _: fn) if traced.jaxpr.effects else deferred
    return _batchable(later(whole, like), member, ways, like, later)(*leaves)


def _batchable(
    whole: Callable, member: Any, ways: tuple[Way, Way], like: Any, later: Callable
) -> Callable:
    """`member` is `whole` for one device. So of nested batches, the outermost is spread out."""
    call = custom_vmap(whole)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        def of_size(size: int) -> Any:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), like)

        def batch(wrap: Callable, *leaves: Array) -> Any:
            own = of_size(leaves[batched.index(True)].shape[0])
            cpu, default = (wrap(partial(way, member, batched), own) for way in ways)
            return lax.platform_dependent(*leaves, cpu=cpu, default=default)

        spread = over_devices(partial(batch, later), size, batched, leaves)
        inner = jax.jit(partial(batch, lambda fn, _: fn))
        result = _batchable(spread, inner, (in_turn, in_lanes), of_size(size), later)(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def require_no_batch_collective(jaxprs: list[Any]) -> None:
    """The members of a batch stop at different steps, so they cannot wait for each other."""
    names = {getattr(effect, "name", None) for jaxpr in jaxprs for effect in jaxpr.effects}
    if names := names - {None, *jax.sharding.get_abstract_mesh().axis_names}:
        raise ValueError(
            f"F or the prox communicates over the `vmap` axis {names.pop()!r}, but each member of "
            "a batch is solved alone. Coupled members are one problem: make the batch an axis of "
            "z, and use `jax.vmap` and `jnp.mean` inside F."
        )
