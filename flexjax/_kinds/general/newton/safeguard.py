"""The paper's test on the Lyapunov function V, which makes Newton's method Prox-FLEX.

Newton keeps its own iterate, and offers each one as a trial. A trial that lowers V enough becomes
the accepted point. Otherwise an extragradient step moves the accepted point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...._flat.candidate import Candidate, prox_candidate, residual_norm
from ...._flat.problem import FlatProblem
from ...._flex.lyapunov import Point, evaluate, lyapunov_in_users_units
from ...._flex.step_size import SAFE_RATIO
from ...._util.arrays import Flag, Scalar, Vector, all_finite, select
from .model import LinearModel

_RHO = 0.99
EVALS_IN_AN_OFFER = 4  # of F, and as many of the prox


class Visited(NamedTuple):
    """A point with its extragradient step. The vectors are in the user's units."""

    z: Vector
    w: Vector  # where that step leads
    value: Vector  # what a solve that ends here returns: z̄, or z itself if there is no prox
    residual: Scalar  # at `value`, in the user's units
    lyapunov: Scalar | None  # V in the user's units, if there is a history
    merit: Scalar  # γ²V in the scaling
    move: Scalar  # the square of ‖z − z̄‖ in the scaling
    is_trusted: Flag  # whether γ is short enough here for V to measure progress


class Accepted(NamedTuple):
    point: Visited
    first: Visited  # the start
    scaling: Vector  # under which its V was measured, with this γ
    gamma: Scalar

    @staticmethod
    def at(z: Vector, is_shown: bool) -> "Accepted":
        """Its V is not known yet."""
        zero = jnp.zeros((), z.dtype)
        unknown = Visited(z, z, z, zero, zero if is_shown else None, zero, zero, jnp.array(False))
        return Accepted(unknown, unknown, z, zero)

    @property
    def best(self) -> Vector:
        """What a failure returns. V can rise as the scaling changes, so the start may be better."""
        return jnp.where(self.point.residual <= self.first.residual, self.point.z, self.first.z)


class Offer(NamedTuple):
    trial: Visited
    accepted: Accepted
    is_taken: Flag  # whether the trial became the accepted point
    has_gained: Flag  # whether V fell noticeably
    next_gamma: Scalar


def offered(model: LinearModel, last: Accepted, is_first: Flag, is_shown: bool) -> Offer:
    """V depends on the metric. After a change it is measured again, in place of the safe step."""
    problem, (scaling, gamma, *_) = model.problem, model.metric
    is_stale = jnp.any(scaling != last.scaling) | (gamma != last.gamma)
    safe = problem.over_scaling(jnp.where(is_stale, last.point.z, last.point.w))
    both = lax.map(lambda z: _visit(problem, z, gamma, is_shown), jnp.stack([model.path.y, safe]))
    trial, safe = (jax.tree.map(lambda x, k=k: x[k], both) for k in (0, 1))
    old = select(is_stale, safe, last.point)
    # Where γ is too long V means nothing, and the residual stands in for it.
    is_lower = jnp.where(
        trial.is_trusted & old.is_trusted,
        trial.merit <= _RHO**2 * old.merit,
        ~(trial.move > _RHO**2 * old.move),
    )
    is_taken = is_lower & (trial.residual < jnp.inf)
    # If F is monotone the safe step always lowers V. If it is not, that step could run away.
    is_safe = old.is_trusted & safe.is_trusted & (safe.merit < old.merit)
    new = select(is_taken, trial, select(is_safe, safe, old))
    accepted = Accepted(new, select(is_first, trial, last.first), scaling, gamma)
    next_gamma = jnp.where(is_taken | new.is_trusted, gamma, gamma / 2)
    return Offer(trial, accepted, is_taken, is_taken | (new.merit < 0.999 * old.merit), next_gamma)


def _visit(problem: FlatProblem, z: Vector, gamma: Scalar, is_shown: bool) -> Visited:
    point = evaluate(problem, z, problem.F(z), gamma)
    assert (ahead := point.extragradient) is not None
    answer, in_users_units = _candidate(problem, point), problem.times_scaling
    return Visited(
        z=in_users_units(z),
        w=in_users_units(jnp.where(jnp.isfinite(point.merit), ahead.w, z)),
        value=in_users_units(jnp.where(all_finite(answer.value), answer.value, z)),
        residual=residual_norm(problem.over_scaling(answer.error)),
        lyapunov=lyapunov_in_users_units(problem, point) if is_shown else None,
        merit=point.merit,
        move=point.r @ point.r,
        is_trusted=(ahead.ratio <= SAFE_RATIO) & jnp.isfinite(point.merit),
    )


def _candidate(problem: FlatProblem, point: Point) -> Candidate:
    if problem.is_free:
        return Candidate(point.z, point.F, point.F)
    assert point.extragradient is not None
    v = point.z - point.step_size * point.F
    return prox_candidate(problem, v, point.z_bar, point.extragradient.F_bar, point.step_size)
