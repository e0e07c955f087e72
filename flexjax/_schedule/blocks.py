"""Ways to run a batch a few members at a time. `batched` marks the leaves that have the batch."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import repeat
from .branches import unless
from .lanes import in_lanes
from .one_kernel import one_kernel
from .packing import Packing

Way = Callable[..., Any]  # called as `way(member, batched, *leaves)`

FEWEST_LANES, _MOST_LANES = 8, 128
_BLOCK_BYTES = 2**15  # of the members' own data
_ROOM_PER_DATA = 16  # how much more memory than the whole batch's data a last resort may take


def axes(batched: list[bool]) -> list[int | None]:
    return [0 if b else None for b in batched]


def in_turn(member: Any, batched: list[bool], *leaves: Array) -> Any:
    """Small members travel packed, in one array for each dtype.

    The loop would otherwise cut and store each array by a kernel of its own, and handing those to
    a CPU's threads takes as long as a small solve.
    """
    own, shared = ([x for x, b in zip(leaves, batched, strict=True) if b == k] for k in (1, 0))
    inputs = Packing([jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in own])

    def merged(own: list[Array], shared: list[Array]) -> list[Array]:
        both = iter(shared), iter(own)
        return [next(both[b]) for b in batched]

    outputs = Packing(jax.eval_shape(member, *merged(inputs.like, shared)))

    @jax.jit
    def packed(*arrays: Array) -> list[Array]:
        own = inputs.unpack(arrays[len(shared) :])
        return outputs.pack(member(*merged(own, list(arrays[: len(shared)]))))

    one = lambda own: one_kernel(packed)(*shared, *own)
    return jax.vmap(outputs.unpack)(lax.map(one, jax.vmap(inputs.pack)(own)))


def in_blocks(member: Any, batched: list[bool], *leaves: Array) -> Any:
    own = list(itertools.compress(leaves, batched))
    size, weight = own[0].shape[0], lambda arrays: sum(x.size * x.dtype.itemsize for x in arrays)
    if jax.export.is_symbolic_dim(size):
        return in_turn(member, batched, *leaves)
    # Data that the members share is read once for each block, which pays for a wider one.
    budget = max(_BLOCK_BYTES, 4 * (weight(leaves) - weight(own)))
    width = min(budget * size // max(weight(own), 1), _MOST_LANES, size)
    if width < FEWEST_LANES:
        return in_turn(member, batched, *leaves)
    count = -(-size // width)
    width = min(-(-size // (count * FEWEST_LANES)) * FEWEST_LANES, size)

    def block(start: Array) -> Any:
        cut = lambda x: lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False)
        own = (cut(x) if b else x for x, b in zip(leaves, batched, strict=True))
        return in_lanes(member, batched, *own)

    def run_block(k: Array, results: Any) -> Any:
        # The last block overlaps the one before it, since padding would copy the whole batch.
        start = jnp.minimum(k * width, size - width)
        put = lambda old, new: lax.dynamic_update_slice_in_dim(
            old, new, start, 0, allow_negative_indices=False
        )
        return jax.tree.map(put, results, block(start))

    one = [jax.ShapeDtypeStruct(x.shape[b:], x.dtype) for x, b in zip(leaves, batched, strict=True)]
    blank = lambda x: jnp.zeros((size, *x.shape), x.dtype)
    return repeat(-(-size // width), run_block, jax.tree.map(blank, jax.eval_shape(member, *one)))


def those_left(
    member: Any, batched: list[bool], *leaves: Array, structure: Any, room: int | None
) -> Any:
    """Run the members that are not done, in blocks if each takes `room` numbers, or in turn.

    The first leaf says who is done, and the next ones hold the results so far.
    """
    keep = lambda *leaves: (leaves[0], structure.unflatten(leaves[1 : 1 + structure.num_leaves]))
    is_done, kept = jax.vmap(keep, axes(batched))(*leaves)
    size, width = is_done.shape[0], 1
    if room is not None and not jax.export.is_symbolic_dim(size):
        width = min(_ROOM_PER_DATA * sum(x.size for x in leaves) // room, size)
    if width <= 1:
        return unless(jnp.all(is_done), kept, lambda: in_turn(member, batched, *leaves))

    def run_blocks() -> Any:
        ranks = jnp.cumsum(~is_done, dtype=jnp.int32)
        places = jnp.where(is_done, jnp.asarray(size, jnp.int32), ranks - 1)
        members = jnp.arange(size, dtype=jnp.int32)
        left = jnp.zeros_like(members).at[places].set(members, mode="drop")

        def run_block(k: Array, results: Any) -> Any:
            chosen = lax.dynamic_slice_in_dim(left, k * width, width)
            block = [x[chosen] if b else x for x, b in zip(leaves, batched, strict=True)]
            found = in_lanes(member, batched, *block)
            return jax.tree.map(lambda old, new: old.at[chosen].set(new), results, found)

        return repeat((ranks[-1] + width - 1) // width, run_block, kept)

    return unless(jnp.all(is_done), kept, run_blocks)
