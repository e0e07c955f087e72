"""The second-order condition: no player's loss may curve downward along a feasible move.

Such a move changes only that player's unknowns, and keeps the active constraints. So we test the
inertia of the active set's system with every other player held fixed.
"""

import jax.numpy as jnp
from jax import lax

from ...._flat.candidate import Candidate
from ...._flat.curvature import EXEMPT, SHARED, Players
from ...._jax.branches import unless
from ...._linalg.base import Linear
from ...._linalg.sparse import Sparse, assembled, is_guessed, with_entries
from ...._util.arrays import Count, Flag, Mask, Matrix, Scalar, Vector, irregular, norm
from ..bounds import Active, BoundedModel
from . import kkt
from .scales import Scales

# Curvature counts as downward beyond this share of the largest, or beyond the rounding of the data.
_TOLERANCE, _ROUNDINGS_OF_DATA = 2e-7, 8
# The product with the tolerance is well above float64's eps, so rounding changes no pivot's sign.
_DUAL_REGULARISATION = 2e-8
_NO_MULTIPLIER = 1e-11  # beside the largest
_MOST_SEARCH_STEPS = 1000
_EVERYONE = -1


def free_to_move(model: BoundedModel, at: Candidate, active: Active, scales: Scales) -> Mask:
    """The entries that move, if each bound or row with a multiplier of zero counts as inactive.

    Leaving such a constraint costs nothing to first order, so there too the curvature decides.
    """
    bounded, multiplier = model.swap(at.value, -at.F)
    in_z, in_F = _NO_MULTIPLIER * scales.of_z, model.data_eps * scales.terms + scales.round_off
    in_bounded, in_multiplier = model.swap(in_z, in_F)
    room = jnp.minimum(bounded - model.lower, model.upper - bounded)
    is_tied = (room <= in_bounded) & (jnp.abs(multiplier) <= in_multiplier) & ~model.is_fixed
    return jnp.where(is_tied, ~model.is_dual, model.is_moving(active))


def is_saddle(
    model: BoundedModel, J: Matrix | Sparse, moves: Mask, scales: Scales, players: Players
) -> Flag:
    """Whether some player gains by a small move.

    A first test takes all players at once, without their effects on each other's losses. It allows
    more moves than any of them has alone, so if it passes, as for convex losses, all is well.
    """
    owners, is_dual = jnp.asarray(players.owners), jnp.asarray(model.is_dual)
    moves &= owners != EXEMPT
    is_own = lambda i, j: (owners[i] == owners[j]) | (owners[i] == SHARED) | (owners[j] == SHARED)
    own = with_entries(J, lambda i, j, x: jnp.where(is_own(i, j), x, 0))
    is_unknown = moves & ~is_dual
    sums = (abs(own) @ jnp.where(is_unknown, scales.of_z, 0)) / scales.of_F
    largest = jnp.max(jnp.where(is_unknown, sums, 0), initial=1e-4)
    allowed = _TOLERANCE * largest + _ROUNDINGS_OF_DATA * model.data_eps * sums
    added = jnp.where(is_dual, _DUAL_REGULARISATION / largest, allowed)

    is_complete = jnp.array(True)
    if is_guessed(J):
        # If the pattern has missed an entry, the factor serves only to keep a search on the active
        # constraints. For that it needs any positive diagonal in place of the Hessian.
        probe = irregular(sums, 1) * scales.of_z
        missed = J @ probe - assembled(J) @ probe
        is_complete = norm(missed) <= 16 * model.data_eps * norm(abs(J) @ jnp.abs(probe))
        is_kept = lambda i, j: is_complete | is_dual[i] | is_dual[j]
        own = with_entries(own, lambda i, j, x: jnp.where(is_kept(i, j), x, 0))
    stand_in = jnp.where(is_complete | is_dual, 0, largest)

    def curves_downward(player: Count) -> Flag:
        may_move = moves & ((player == _EVERYONE) | (owners == player) | (owners == SHARED))
        D = jnp.where(may_move, 0, jnp.full_like(sums, jnp.inf))
        system = kkt.factorise(model, own, D, added + stand_in, scales, may_guess=False)
        if not is_guessed(J):
            return ~system.has_correct_inertia
        keep = lambda x: jnp.where(may_move & ~is_dual, x, 0)
        hessian = lambda x: keep(J @ (x * scales.of_z) / scales.of_F + allowed * x)
        search = lambda: _finds_descent(
            hessian, lambda x: keep(system.inverse.solve(x)), keep(irregular(sums, 2))
        )
        return unless(is_complete, ~system.has_correct_inertia, search)

    def test_next(last: tuple[Count, Flag]) -> tuple[Count, Flag]:
        player, is_found = last[0], curves_downward(last[0])
        # The test is over if all players pass together, or if one fails alone.
        is_settled = is_found != (player == _EVERYONE)
        return jnp.where(is_settled, players.count, player + 1), is_found

    first = jnp.where(is_complete & (players.count > 1), jnp.int32(_EVERYONE), 0)
    return lax.while_loop(
        lambda last: last[0] < players.count, test_next, (first, jnp.array(False))
    )[1]


def _finds_descent(hessian: Linear, project: Linear, b: Vector) -> Flag:
    """Whether projected conjugate gradients meet negative curvature (Gould, Hribar, Nocedal 2001).

    For an arbitrary b they cannot converge without meeting it, if there is any.
    """

    def advance(last: tuple[Vector, Vector, Scalar, Scalar, Scalar, Count]) -> tuple:
        residual, direction, size, first_size, _, steps = last
        projected = project(residual)
        new_size = residual @ projected
        direction = projected + new_size / size * direction
        image = hessian(direction)
        curvature, first_size = direction @ image, jnp.where(steps == 0, new_size, first_size)
        is_done = new_size <= 1e-12 * first_size
        steps = jnp.where(is_done, _MOST_SEARCH_STEPS, steps + 1)
        residual = residual - new_size / curvature * image
        return residual, direction, new_size, first_size, jnp.where(is_done, 1, curvature), steps

    one = jnp.ones((), b.dtype)
    goes_on = lambda last: (last[4] > 0) & (last[5] < _MOST_SEARCH_STEPS)
    return lax.while_loop(goes_on, advance, (b, 0 * b, one, one, one, jnp.int32(0)))[4] < 0
