"""How a batch of solves is scheduled under `jax.vmap`.

An accelerator runs all members at once, in `lanes`. A CPU does the same in blocks that fit its
cache, if the members take about equally many steps. Otherwise it runs them in turn, so that each
costs only its own work.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import Flag
from .branches import unless
from .devices import over_devices
from .lanes import in_lanes
from .one_kernel import one_kernel
from .platform import matmul_precision

T = TypeVar("T")

_MOST_LANES, _FEWEST_LANES = 128, 8
_BLOCK_BYTES = 2**15  # of the members' own data


def scheduled(fn: Callable[..., T], *args: Any, is_steady: bool = False) -> T:
    """`fn(*args)`, with our own rule for `vmap`. `fn` must close over no array.

    `is_steady` says that its work is about the same for every member.
    """
    member, leaves = _on_leaves(fn, args)
    return _with_rule(one_kernel(member), member, _in_blocks if is_steady else _in_turn)(*leaves)


def scheduled_unless(is_done: Flag, result: T, fn: Callable[..., T], *args: Any) -> T:
    """`result` if `is_done`, else `fn(*args)`. A finished batch costs nothing.

    `fn` seldom runs, so it is not made one kernel, which would take longer to compile.
    """

    def rest(is_done: Flag, result: T, *args: Any) -> T:
        return unless(is_done, result, lambda: fn(*args))

    def unless_all_done(member: Any, batched: list[bool], *leaves: Array) -> T:
        structure = jax.tree.structure(result)
        keep = lambda *leaves: structure.unflatten(leaves[1 : 1 + structure.num_leaves])
        kept = jax.vmap(keep, _axes(batched))(*leaves)
        return unless(jnp.all(leaves[0]), kept, lambda: _map(member, batched, leaves))

    member, leaves = _on_leaves(rest, (is_done, result, *args))
    return _with_rule(member, member, unless_all_done)(*leaves)


def if_shared(
    is_shared: Callable[..., bool], together: Callable[..., T], alone: Callable[..., T], *args: Any
) -> T:
    """`alone(*args)`, but `together(*args)` in a batch that `is_shared` accepts.

    `is_shared` gets the arguments with each array replaced by whether the members share it.
    """
    (first, leaves), (second, _) = _on_leaves(alone, args), _on_leaves(together, args)
    call = jax.custom_batching.custom_vmap(first)
    arrays, rest = eqx.partition(args, eqx.is_array)
    structure = jax.tree.structure(arrays)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        shared = eqx.combine(structure.unflatten([not b for b in batched]), rest)
        chosen = second if size >= _FEWEST_LANES and is_shared(*shared) else first
        result = jax.vmap(chosen, _axes(batched))(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call(*leaves)


def _on_leaves(fn: Callable[..., T], args: tuple) -> tuple[Any, list[Array]]:
    """`fn` as a jitted function of the arrays in `args`, and those arrays."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    precision = matmul_precision()  # A rule may trace `member` again, after `solve` has returned.

    @jax.jit
    def member(*leaves: Array) -> T:
        with jax.default_matmul_precision(precision):
            return fn(*eqx.combine(structure.unflatten(leaves), rest))

    return member, leaves


def _axes(batched: list[bool]) -> list[int | None]:
    return [0 if b else None for b in batched]


def _with_rule(whole: Callable[..., T], member: Any, on_cpu: Callable[..., T]) -> Callable[..., T]:
    """Run `whole`; under `vmap`, a batch of `member`, which is the same for one device.

    So of several nested batches, the outermost is the one spread over the devices.
    """
    call = jax.custom_batching.custom_vmap(whole)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        @jax.jit
        def batch(*leaves: Array) -> T:
            cpu, default = (partial(way, member, batched) for way in (on_cpu, in_lanes))
            return lax.platform_dependent(*leaves, cpu=cpu, default=default)

        result = _with_rule(over_devices(batch, size, batched, leaves), batch, _in_turn)(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _map(fn: Callable[..., T], batched: list[bool], leaves: Sequence[Array]) -> T:
    def one(own: list[Array | None]) -> T:
        return fn(*(x if y is None else y for x, y in zip(leaves, own, strict=True)))

    return lax.map(one, [x if b else None for x, b in zip(leaves, batched, strict=True)])


def _in_turn(member: Any, batched: list[bool], *leaves: Array) -> Any:
    return _map(one_kernel(member), batched, leaves)


def _in_blocks(member: Any, batched: list[bool], *leaves: Array) -> Any:
    own = list(itertools.compress(leaves, batched))
    size, weight = len(own[0]), lambda arrays: sum(x.size * x.dtype.itemsize for x in arrays)
    # Data that the members share is read once for each block, which pays for a wider one.
    budget = max(_BLOCK_BYTES, 2 * (weight(leaves) - weight(own)))
    width = min(budget * size // max(weight(own), 1), _MOST_LANES, size)
    if width < _FEWEST_LANES:
        return _in_turn(member, batched, *leaves)
    width -= width % _FEWEST_LANES
    count = -(-size // width)

    def in_blocks(x: Array) -> Array:
        padding = [(0, count * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(count, width, *x.shape[1:])

    blocks = [in_blocks(x) if b else x for x, b in zip(leaves, batched, strict=True)]
    results = _map(partial(in_lanes, member, batched), batched, blocks)
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:size], results)


def require_no_batch_collective(jaxprs: list[Any]) -> None:
    """The members of a batch stop at different steps, so they cannot wait for each other."""
    names = {getattr(effect, "name", None) for jaxpr in jaxprs for effect in jaxpr.effects}
    if names := names - {None, *jax.sharding.get_abstract_mesh().axis_names}:
        raise ValueError(
            f"F or the prox communicates over the `vmap` axis {names.pop()!r}, but each member of "
            "a batch is solved alone. Coupled members are one problem: make the batch an axis of "
            "z, and use `jax.vmap` and `jnp.mean` inside F."
        )
