"""What the loop remembers of the points that it has seen."""

from typing import NamedTuple

import jax.numpy as jnp

from .._flat.point import Candidate, residual_norm
from .._flat.problem import FlatProblem
from .._schedule.sums import norms
from .._success import Tolerance
from .._util.arrays import Count, Flag, Scalar, Vector, divide, eps, select


class Residuals(NamedTuple):
    scaled: Scalar  # in the solver's scaling
    reported: Scalar  # in the user's units


def residuals_of(problem: FlatProblem, at: Candidate) -> Residuals:
    if problem.scaling is None:
        return Residuals(*[at.residual] * 2)
    return Residuals(at.residual, residual_norm(problem.over_scaling(at.error)))


class Best(NamedTuple):
    value: Vector  # in the user's units, which never change
    residuals: Residuals
    step: Count  # at which it was found, or the solver last overshot


class Trend(NamedTuple):
    """The point at which the residual had last fallen tenfold."""

    value: Vector
    residual: Scalar
    amplification: Scalar  # how far the iterates moved in that fall, over its first residual


class Monitor(NamedTuple):
    best: Best
    trend: Trend
    excess: Scalar  # the least factor by which the test of success has failed
    excess_step: Count  # when that last improved
    first_length: Scalar  # of the start and its first step, in the user's units

    @staticmethod
    def at_start(z0: Vector) -> "Monitor":
        zero, infinite = jnp.zeros((), z0.dtype), jnp.full((), jnp.inf, z0.dtype)
        best = Best(z0, Residuals(infinite, infinite), jnp.int32(0))
        return Monitor(best, Trend(z0, infinite, zero), infinite, jnp.int32(0), zero)

    def after_restart(self, steps: Count) -> "Monitor":
        """Forget what was measured in the old scaling. The amplification stays, as a caution."""
        infinite = jnp.full_like(self.excess, jnp.inf)
        best = Best(self.best.value, self.best.residuals._replace(scaled=infinite), steps)
        trend = self.trend._replace(residual=infinite)
        return Monitor(best, trend, infinite, steps, self.first_length)

    def after_step(
        self,
        problem: FlatProblem,
        now: Candidate,
        has_overshot: Flag,
        tolerance: Tolerance,
        steps: Count,
    ) -> "Monitor":
        """A point that has overshot is never the best, and its step is no sign of a stall."""
        new = Best(problem.times_scaling(now.value), residuals_of(problem, now), steps)
        rank = lambda x: x.residuals.reported if tolerance.rtol is None else x.residuals.scaled
        best = select((rank(new) < rank(self.best)) & ~has_overshot, new, self.best)
        return self._replace(best=best._replace(step=jnp.where(has_overshot, steps, best.step)))

    def after_review(
        self, problem: FlatProblem, now: Candidate, start: Vector
    ) -> tuple["Monitor", Scalar]:
        """Also the distance to the solution, if the iterates go on as they did in the last fall."""
        trend, residual = self.trend, now.residual
        size, drift, *lengths = norms(
            now.value, now.value - trend.value, *map(problem.times_scaling, (now.value, start))
        )
        latest = divide(jnp.minimum(drift, size), trend.residual)
        trend = select(residual <= 0.1 * trend.residual, Trend(now.value, residual, latest), trend)
        length = jnp.maximum(jnp.maximum(*lengths), eps(size))
        first_length = jnp.where(self.first_length == 0, length, self.first_length)
        distance = jnp.maximum(trend.amplification, latest) * residual
        return self._replace(trend=trend, first_length=first_length), distance

    def after_test(self, excess: Scalar, steps: Count) -> tuple["Monitor", Flag]:
        """Also whether the worst entry still improves, which the residual can hide."""
        is_improving = excess < 0.8 * self.excess
        least, step = select(is_improving, (excess, steps), (self.excess, self.excess_step))
        return self._replace(excess=least, excess_step=step), is_improving
