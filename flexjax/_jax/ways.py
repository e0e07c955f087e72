"""Ways to run a batch on one device.

Each is called as `way(member, batched, *leaves)`. `member` maps one member's arrays to a list of
arrays, and `batched` marks the leaves whose first axis is the batch.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import repeat
from .branches import unless
from .jaxprs import equations_in, largest_array
from .one_kernel import LIBRARY_SIZE, one_kernel
from .packing import Packing

Member = Callable[..., list[Array]]
Marks = Sequence[bool]
Way = Callable[..., list[Array]]

FEWEST_TOGETHER, _MOST_TOGETHER = 8, 128
_BLOCK_BYTES = 2**15  # of the members' own data
_BLOCK_ENTRIES = 2**23  # of the largest array that a block of members which share data may make
_FACTORISATIONS = "cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"
_LARGEST_FACTORISED_TOGETHER = 10  # rows
_ROOM_PER_DATA = 16  # how much more memory than the whole batch's data a last resort may take


def axes(batched: Marks) -> list[int | None]:
    return [0 if b else None for b in batched]


def together(member: Member, batched: Marks, *leaves: Array) -> list[Array]:
    return jax.vmap(member, axes(batched))(*leaves)


def in_turn(member: Member, batched: Marks, *leaves: Array) -> list[Array]:
    """Small members travel packed, in one array for each dtype.

    The loop would otherwise cut and store each array by a kernel of its own, and handing those to
    a CPU's threads takes as long as a small solve.
    """
    own, shared = _own_and_shared(batched, leaves)
    member = jax.jit(member)  # It is traced once, for its shapes and its use.
    inputs = Packing([jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in own])
    outputs = Packing(member.eval_shape(*_one_member(batched, leaves)))

    def packed(*arrays: Array) -> list[Array]:
        both = iter(arrays[: len(shared)]), iter(inputs.unpack(arrays[len(shared) :]))
        return outputs.pack(member(*(next(both[b]) for b in batched)))

    one = lambda own: one_kernel(packed)(*shared, *own)
    return jax.vmap(outputs.unpack)(lax.map(one, jax.vmap(inputs.pack)(own)))


def in_blocks(member: Member, batched: Marks, *leaves: Array) -> list[Array]:
    """As many together as fit a CPU's cache, for members that take about equally many steps."""
    own, shared = _own_and_shared(batched, leaves)
    if jax.export.is_symbolic_dim(size := own[0].shape[0]):
        return in_turn(member, batched, *leaves)
    weight = lambda arrays: sum(x.size * x.dtype.itemsize for x in arrays)
    # Data that the members share is read once for each block, which pays for a wider one.
    width = max(_BLOCK_BYTES, 4 * weight(shared)) * size // max(weight(own), 1)
    return _by_blocks_of(width, member, batched, leaves)


def in_blocks_if_shared(member: Member, batched: Marks, *leaves: Array) -> list[Array]:
    """Together if the members share matrices that outweigh their own data, and else in turn.

    A product with such a matrix then serves a whole block, and runs many times as fast. That pays
    for the steps that the quicker members idle through.
    """
    own, shared = _own_and_shared(batched, leaves)
    size = own[0].shape[0]
    entries = sum(x.size for x in shared if x.ndim > 1 and jnp.issubdtype(x.dtype, jnp.floating))
    is_known = not jax.export.is_symbolic_dim(size)
    if not (is_known and entries >= LIBRARY_SIZE and entries * size > sum(x.size for x in own)):
        return in_turn(member, batched, *leaves)
    jaxpr = jax.make_jaxpr(member)(*_one_member(batched, leaves))
    if jaxpr.effects or any(map(_runs_alone, equations_in([jaxpr]))):
        return in_turn(member, batched, *leaves)
    return _by_blocks_of(_BLOCK_ENTRIES // largest_array([jaxpr]), member, batched, leaves)


def _runs_alone(eqn: Any) -> bool:
    """A call out of JAX need not have a rule for `vmap`. Nor does a CPU gain by factorising
    matrices together, and two such batches at once can deadlock its threads in jaxlib 0.10.2."""
    if eqn.primitive.name in _FACTORISATIONS:
        return eqn.invars[0].aval.shape[-1] > _LARGEST_FACTORISED_TOGETHER
    return eqn.primitive.name in ("pure_callback", "ffi_call", "call_exported")


def those_left_in_turn(member: Member, batched: Marks, *leaves: Array) -> list[Array]:
    """For a member whose first leaf says if it is done, and whose next ones are its result then."""
    is_done, kept = _results_so_far(member, batched, leaves)
    return unless(jnp.all(is_done), kept, lambda: in_turn(member, batched, *leaves))


def those_left_in_blocks(member: Member, batched: Marks, *leaves: Array, room: int) -> list[Array]:
    """The same with those that are not done gathered into blocks. Each takes `room` numbers."""
    is_done, kept = _results_so_far(member, batched, leaves)
    size: Any = is_done.shape[0]
    width = 1
    if not jax.export.is_symbolic_dim(size):
        width = max(min(_ROOM_PER_DATA * sum(x.size for x in leaves) // room, size), 1)

    def run_blocks() -> list[Array]:
        # The last block is filled up with a member that is left, so that no other can hold it up.
        (left,) = jnp.nonzero(~is_done, size=size, fill_value=jnp.argmin(is_done))  # pyright: ignore

        def run_block(k: Array, results: list[Array]) -> list[Array]:
            chosen = lax.dynamic_slice_in_dim(left, k * width, width)
            block = [x[chosen] if b else x for x, b in zip(leaves, batched, strict=True)]
            found = together(member, batched, *block)
            return [old.at[chosen].set(new) for old, new in zip(results, found, strict=True)]

        return repeat((jnp.sum(~is_done, dtype=jnp.int32) + width - 1) // width, run_block, kept)

    return unless(jnp.all(is_done), kept, run_blocks)


def _by_blocks_of(most: int, member: Member, batched: Marks, leaves: Sequence[Array]) -> list:
    size = next(itertools.compress(leaves, batched)).shape[0]
    most = min(most, _MOST_TOGETHER, size)
    if most < FEWEST_TOGETHER:
        return in_turn(member, batched, *leaves)
    if most == size:
        return together(member, batched, *leaves)
    count = -(-size // most)
    width = min(-(-size // (count * FEWEST_TOGETHER)) * FEWEST_TOGETHER, size)

    def run_block(k: Array, results: list[Array]) -> list[Array]:
        # The last block overlaps the one before it, since padding would copy the whole batch.
        start, options = jnp.minimum(k * width, size - width), dict(allow_negative_indices=False)
        cut = lambda x, b: lax.dynamic_slice_in_dim(x, start, width, 0, **options) if b else x
        put = lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0, **options)
        return list(map(put, results, together(member, batched, *map(cut, leaves, batched))))

    shapes = jax.eval_shape(member, *_one_member(batched, leaves))
    blank = [jnp.zeros((size, *x.shape), x.dtype) for x in shapes]
    return repeat(-(-size // width), run_block, blank)


def _own_and_shared(batched: Marks, leaves: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    pairs = list(zip(leaves, batched, strict=True))
    return [x for x, b in pairs if b], [x for x, b in pairs if not b]


def _one_member(batched: Marks, leaves: Sequence[Array]) -> list[Any]:
    return [
        jax.ShapeDtypeStruct(x.shape[b:], x.dtype) for x, b in zip(leaves, batched, strict=True)
    ]


def _results_so_far(member: Member, batched: Marks, leaves: Sequence[Array]) -> tuple[Array, list]:
    count = len(jax.eval_shape(member, *_one_member(batched, leaves)))
    is_done, *kept = together(lambda *leaves: list(leaves[: 1 + count]), batched, *leaves)
    return is_done, kept
