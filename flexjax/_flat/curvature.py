"""The second-order condition: no player's loss may curve downward along a feasible move.

Let P be the derivative of the prox at the solution, and H the Hessian of a player's own loss. The
moves that stay on the active constraints are Pu, and along one the loss curves by uᵀSu, where
S = PHP + P − P². The last two terms are the curvature of the feasible set or the penalty itself.
So the test needs nothing of the prox but P. Conjugate gradients on S cannot converge without
meeting negative curvature, if there is any (Steihaug 1983).
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._jax.branches import unless
from .._linalg.base import Linear
from .._linalg.sparse import Sparse, with_entries
from .._util.arrays import Count, Flag, Matrix, Scalar, Vector, divide, eps, irregular, select
from .jacobians import has_forward_derivative, linearise
from .problem import FlatProblem

SHARED, EXEMPT = -1, -2  # the owners of a multiplier that all share, and of an untested unknown
_EVERYONE = -1
_MOST_STEPS = 1000


class Players(eqx.Module):
    owners: Int[Array, " n"]  # the player of each entry of z, or `SHARED`, or `EXEMPT`
    count: int = eqx.field(static=True)


class Descent(NamedTuple):
    move: Vector  # of its two senses, the one that the constraints leave open
    curvature: Scalar  # along the move, if that is negative, and else zero

    @staticmethod
    def none(like: Vector) -> "Descent":
        return Descent(jnp.zeros_like(like), jnp.zeros((), like.dtype))


def own_hessians(J: Matrix | Sparse, players: Players) -> Matrix | Sparse:
    """The Jacobian without the players' effects on each other's losses."""
    owners = jnp.asarray(players.owners)
    is_own = lambda row, column: (row == column) & (row >= 0)
    if isinstance(J, Sparse):
        return with_entries(J, lambda i, j, x: jnp.where(is_own(owners[i], owners[j]), x, 0))
    return jnp.where(is_own(owners[:, None], owners[None]), J, 0)


def descent(
    problem: FlatProblem, players: Players, J: Linear, joint: Linear, v: Vector, doubt: Vector
) -> Descent:
    """A move along which some player's loss curves downward, at the point prox(v, 1).

    J is the Jacobian, with rows of about unit length. `joint` multiplies by a symmetric matrix
    whose diagonal blocks are the players' own Hessians. It is tested first, since if it has no
    negative curvature, no player has.
    v is known only up to `doubt`, so a constraint that holds by less than that counts as inactive.
    """
    inward, owners = _inward(problem, v, doubt), jnp.asarray(players.owners)
    _, P = linearise(partial(_prox, problem), v + inward, has_forward_derivative(problem))
    is_dual = jnp.zeros(v.shape, bool) if problem.is_dual is None else problem.is_dual

    def test_next(last: tuple[Count, Descent]) -> tuple[Count, Descent]:
        player = last[0]
        is_own = jnp.where(player == _EVERYONE, owners != EXEMPT, owners == player)
        own = lambda x: jnp.where(is_own & ~is_dual, x, 0)
        product = joint
        if players.count > 1:
            product = lambda x: unless(player == _EVERYONE, joint(x), lambda: J(x))

        def hessian(x: Vector) -> Vector:
            image = product(own(x))
            if problem.is_dual is not None:
                # The rows of the multipliers hold −A, and their columns Aᵀ.
                is_active = is_dual & (is_own | (owners == SHARED)) & _holds(problem, v, doubt)
                image -= stiffness(v) * J(jnp.where(is_active, J(own(x)), 0))
            return own(image) + stiffness(v) * (x - own(x))

        found = _by_conjugate_gradients(hessian, P, own(jnp.asarray(irregular(v, 2))))
        # The test is over if all players pass together, or if one fails alone.
        is_settled = (found.curvature < 0) != (player == _EVERYONE)
        return jnp.where(is_settled | (players.count == 1), players.count, player + 1), found

    first = jnp.int32(_EVERYONE), Descent.none(v)
    found = lax.while_loop(lambda last: last[0] < players.count, test_next, first)[1]
    return found._replace(move=jnp.where(found.move @ inward < 0, -found.move, found.move))


def least_curvature(like: Vector) -> float:
    """What counts as flat beside rows of unit length. A Hessian's entries can round by far more
    than their last digit, since they are often differences."""
    return eps(like) ** 0.6


def stiffness(like: Vector) -> float:
    """The curvature that is charged for breaking an active constraint, or moving another player."""
    return eps(like) ** -0.5


def _holds(problem: FlatProblem, v: Vector, doubt: Vector) -> Flag:
    """For each multiplier, whether its constraint is an equation or holds beyond doubt."""
    return ~problem.where(lambda prox: prox.holds_multipliers) | (v > doubt)


def _inward(problem: FlatProblem, v: Vector, doubt: Vector) -> Vector:
    """A small move away from the constraints that hold by less than `doubt`.

    Such a constraint stops only one of two opposite nudges, so their sum leads away from it.
    """
    nudge = doubt * irregular(v, 3)
    here, ahead, behind = (_prox(problem, x) for x in (v, v + nudge, v - nudge))
    return ahead + behind - 2 * here


def _prox(problem: FlatProblem, v: Vector) -> Vector:
    return problem.prox(v, jnp.ones((), v.dtype))


def _by_conjugate_gradients(hessian: Linear, P: Linear, start: Vector) -> Descent:
    b, flat = P(start), least_curvature(start)

    def advance(last: tuple[Vector, Vector, Scalar, Descent, Count]) -> tuple:
        residual, direction, size, found, steps = last
        move = P(direction)
        image = P(hessian(move) + direction - move) + flat * direction
        curvature = direction @ image
        found = select(curvature < 0, Descent(move, divide(curvature, move @ move)), found)
        residual -= divide(size, curvature) * image
        new_size = residual @ residual
        return residual, residual + new_size / size * direction, new_size, found, steps + 1

    # A direction's share of b is about 1, and seldom below a thousandth.
    most = min(4 * b.size + 20, _MOST_STEPS)
    goes_on = lambda last: (last[2] > 1e-6 * flat) & (last[3].curvature == 0) & (last[4] < most)
    return lax.while_loop(goes_on, advance, (b, b, b @ b, Descent.none(b), jnp.int32(0)))[3]
