"""How much of Newton's step to take, and with what μ to go on.

FLEX takes any step that lowers the residual. For a monotone F that is safe. But where F fades to
zero far away, as logit demand does, a long step lowers the residual and loses the solution. And
where a loss is not convex, Newton's step leads to a maximum as readily as to a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...._flat.curvature import Descent, Players, least_curvature, own_hessians, stiffness
from ...._flex.directions.newton import Path, Step, given_up
from ...._util.arrays import Count, Flag, Scalar, Vector, all_finite, divide, eps, norm, select
from ..trust import MODEL_ERROR, trusted_share
from .model import LinearModel

_UPHILL = 0.7  # the cosine between a step and the F that it removes, above which it goes uphill
# The move off a saddle, as a share of the largest unknown, or of 0.1 in the user's units if more.
_KICK = 0.1


class Ahead(NamedTuple):
    """Where Newton goes next."""

    path: Path
    is_held_back: Flag  # whether that is not its whole step
    has_met_nan: Flag
    f_evals: Count

    @staticmethod
    def freely(path: Path) -> "Ahead":
        return Ahead(path, jnp.array(False), jnp.array(False), jnp.int32(0))


def controlled(
    model: LinearModel, path: Path, step: Step, terms: Vector, players: Players | None, is_lax: Flag
) -> Ahead:
    """If the control `is_lax`, F only has to stay finite, and must not vanish by underflow."""
    is_usable = all_finite(step.move)
    step = step._replace(move=jnp.where(is_usable, step.move, 0))  # F must not see a NaN of ours.
    ahead = Ahead.freely(path._replace(y=path.y + step.move))
    if not model.problem.operator.has_constant_jacobian:
        ahead = _within_trust(model, path, step, terms, is_lax)
    if players is not None:
        ahead = select(is_lax, ahead, _downhill(model, path, step, players, ahead))
    onward = select(is_usable, ahead.path, given_up(path))
    return ahead._replace(path=select(model.has_failed, path._replace(y=path.anchor), onward))


def kicked(model: LinearModel, found: Descent) -> Path:
    """Leave a saddle along its direction of descent."""
    y = model.path.y
    size = _KICK * jnp.max(jnp.maximum(jnp.abs(y), 0.1 / model.metric.scaling))
    move = size * divide(found.move, jnp.max(jnp.abs(found.move)))
    y = model.problem.prox(y - model.F + move, jnp.ones_like(size))
    return model.path.restarted(y, -2 * found.curvature)


def _within_trust(model: LinearModel, path: Path, step: Step, terms: Vector, is_lax: Flag) -> Ahead:
    """Halve the step until F agrees with its linear model, and then raise μ (Marquardt 1963).

    The model's error counts by the move that would correct it (Deuflhard 2004, chapter 3). So a
    stiff entry of F, as across a curved valley, does not hold back the whole step.
    """
    F, move, face = model.F, step.move, step.face
    change, allowed = model.J @ move, MODEL_ERROR * jnp.max(jnp.abs(move))
    rounding = 64 * eps(F) * (terms + jnp.abs(F))

    def error_at(share: Scalar) -> Scalar:
        there = model.problem.F(path.y + share * move)
        error = there - F - share * change
        error = jnp.where(jnp.abs(error) <= rounding, 0, error)
        correction = jnp.max(jnp.abs(step.solve(face.dP(face.step * error))))
        is_waived = is_lax & ~jnp.any((there == 0) & (F != 0))
        miss = jnp.where(is_waived, 0, divide(correction, allowed * jnp.minimum(4 * share, 1)))
        return jnp.where(all_finite(there), miss, jnp.nan)

    share, has_met_nan, trials = trusted_share(error_at, move)
    # A step that had to be shortened, and goes uphill, is refused whole. It heads away from where
    # the players' own gradients lead, and a larger μ turns it round.
    removed, is_shortened = change + path.mu * move, share < 1
    is_uphill = move @ removed < -_UPHILL * norm(move) * norm(removed)
    y = path.y + jnp.where(is_shortened & is_uphill, 0, share) * move
    # The edge of F's domain says nothing against the model.
    mu = jnp.where(has_met_nan & ~is_uphill, path.mu, jnp.clip(4 * path.mu, eps(F) ** 0.8, 4))
    ahead = select(is_shortened, path.restarted(y, mu), path._replace(y=y))
    return Ahead(ahead, is_shortened, has_met_nan, trials)


def _downhill(model: LinearModel, path: Path, step: Step, players: Players, ahead: Ahead) -> Ahead:
    """Keep μ above any downward curvature of the players' own losses along the step.

    The step then leads away from a maximum. One that was taken with a smaller μ is refused.
    """
    problem, face = model.problem, step.face
    move = face.dP(step.change)
    bend = move @ (step.change - move) / face.step  # that of the prox
    if problem.is_dual is not None:  # A move that breaks an active constraint is no descent.
        breach = model.J @ jnp.where(problem.is_dual, 0, move)
        bend += stiffness(move) * jnp.sum(jnp.where(problem.is_dual & face.is_moving, breach**2, 0))
    own, whole = (move @ (J @ move) for J in (own_hessians(model.J, players), model.J))
    # Players who push each other away make it steeper still.
    own, curvature = (divide(bend + x, move @ move) for x in (own, jnp.minimum(own, whole)))
    y = jnp.where(path.mu < -1.1 * curvature, path.y, ahead.path.y)
    steered = ahead._replace(path=path.restarted(y, -1.5 * curvature), is_held_back=jnp.array(True))
    # Near a stationary point the second-order test decides, since it sees every direction.
    return select((own < -least_curvature(move)) & (path.mu > eps(move)), steered, ahead)
