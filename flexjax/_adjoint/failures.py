"""A failed member adds nothing to a gradient if its cotangent is zero, and else makes it NaN.

Its data or its point may hold a NaN, which a cotangent of zero would not cancel. Masking its own
tangents is enough for its own data. But masking a tangent that the batch shares, such as that of
a network's weights, would copy it for each member. So if there is such a tangent, the failed
member's data are replaced by those of the first successful member, whose linearisation is finite.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._util.arrays import Flag, Vector


def isolated(is_live: Flag, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Primals and tangents whose linearisation is zero in both directions, unless `is_live`."""
    leaves, structure = jax.tree.flatten(primals, is_leaf=_is_none)
    changes = structure.flatten_up_to(tangents)
    places = [i for i, x in enumerate(leaves) if _is_numbers(x)]
    moves = [eqx.is_array(changes[i]) for i in places]

    @custom_vmap
    def plan(is_live: Flag, arrays: list[Array]) -> list[tuple[Flag, Flag, Array]]:
        """For each array: whether to pass its tangent, whether to keep it, and its replacement."""
        # A constant would lack the mesh that `vmap` needs over an explicit axis.
        return [(is_live, is_live | True, x) for x in arrays]

    @plan.def_vmap
    def _(size: int, batched: list, is_live: Array, arrays: list[Array]) -> tuple[list, list]:
        varies, is_own = batched
        if not varies or all(own or not move for own, move in zip(is_own, moves, strict=True)):
            plans = [(is_live, jnp.array(True), x) for x in arrays]
            return plans, [(varies, False, own) for own in is_own]
        # Only reductions run over the batch, since it may be split over devices.
        members = jnp.arange(size, dtype=jnp.int32) + jnp.zeros_like(is_live, jnp.int32)
        is_lender = members == jnp.min(jnp.where(is_live, members, size - 1))
        marks = lambda x: jnp.expand_dims(is_lender, range(1, x.ndim))
        lent = lambda x: jnp.sum(jnp.where(marks(x), x, jnp.zeros_like(x)), 0, x.dtype)
        of_shared = lambda x: (jnp.any(is_live), jnp.array(True), x)
        pairs = zip(arrays, is_own, strict=True)
        plans = [(is_live, is_live, lent(x)) if own else of_shared(x) for x, own in pairs]
        return plans, [(own, own, False) for own in is_own]

    plans = plan(is_live, lax.stop_gradient([leaves[i] for i in places]))
    for i, move, (counts, is_kept, stand_in) in zip(places, moves, plans, strict=True):
        leaves[i] = jnp.where(is_kept, leaves[i], stand_in)
        changes[i] = jnp.where(counts, changes[i], 0) if move else changes[i]
    return structure.unflatten(leaves), structure.unflatten(changes)


def nan_if(has_failed: Flag, tangents: PyTree, like: Vector) -> Vector:
    """A tangent that is NaN if the solve has failed, and else zero.

    In reverse mode it sends NaN to all the data, unless its cotangent is zero. A NaN cotangent
    counts as zero, since masking a loss that has an infinite slope gives 0 × ∞ = NaN.
    """
    arrays = jax.tree.leaves(eqx.filter(tangents, eqx.is_inexact_array))
    total = sum(jnp.sum(x).astype(like.dtype) for x in arrays)
    filled = lambda is_nan: jnp.full_like(like, jnp.where(is_nan, jnp.nan, 0))
    forward = lambda _, b: filled(has_failed)
    reverse = lambda _, b: filled(has_failed & jnp.any(jnp.abs(b) > 0))
    return lax.custom_linear_solve(lambda x: x, jnp.full_like(like, total), forward, reverse)


def _is_none(x: object) -> bool:
    return x is None


def _is_numbers(x: object) -> bool:
    return eqx.is_array(x) and not jnp.issubdtype(x.dtype, jax.dtypes.extended)  # pyright: ignore
