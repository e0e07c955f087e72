"""When the next review, test of success and rescaling are due."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._success import Tolerance
from .._util.arrays import Count, Flag, Scalar, Vector
from .monitor import Residuals
from .plan import Rescaling
from .stopping import Signs
from .verdict import Verdict


class Timetable(NamedTuple):
    is_review_due: Flag
    target: Scalar  # a scaled residual below this brings a review and a test at once
    next_review: Count
    next_test: Count
    test_gap: Count  # the steps between the last two tests
    next_scaling: Count

    @staticmethod
    def at_start(like: Vector) -> "Timetable":
        """Everything is due, since the start may be a solution already."""
        return Timetable(jnp.array(True), jnp.full((), jnp.inf, like.dtype), *[jnp.int32(0)] * 4)

    def wants_scaling(self, steps: Count) -> Flag:
        return steps >= self.next_scaling

    def wants_review(self, residuals: Residuals, tolerance: Tolerance, steps: Count) -> Flag:
        is_ordinary = (residuals.scaled > self.target) & (residuals.scaled < jnp.inf)
        return ~(is_ordinary & (residuals.reported > tolerance.atol)) | (steps >= self.next_review)

    def wants_test(self, signs: Signs, ceiling: Scalar, steps: Count) -> Flag:
        residual = signs.residuals.scaled
        is_due = (residual <= self.target) | (steps >= self.next_test)
        return signs.is_valid & ((is_due & (residual <= ceiling)) | signs.is_stuck)

    def after_scaling(self, steps: Count, rescaling: Rescaling) -> "Timetable":
        gap = jnp.clip(steps, rescaling.first_gap, rescaling.longest_gap)
        return self._replace(next_scaling=steps + gap)

    def after_restart(self, steps: Count) -> "Timetable":
        return Timetable.at_start(self.target)._replace(
            next_test=steps, next_scaling=self.next_scaling
        )

    def after_review(self, signs: Signs, ceiling: Scalar, steps: Count, every: int) -> "Timetable":
        next_review = steps - lax.rem(steps, jnp.int32(every)) + every
        return self._replace(
            is_review_due=jnp.array(False),
            target=_target(self.target, signs, ceiling),
            next_review=next_review,
            # The slopes at a point that is no answer say nothing about the problem.
            next_scaling=jnp.maximum(self.next_scaling, jnp.where(signs.is_valid, 0, steps + 1)),
        )

    def after_test(
        self, signs: Signs, ceiling: Scalar, verdict: Verdict, steps: Count, every: int
    ) -> "Timetable":
        """Test again when the residual has fallen as far as the worst entry must.

        Rounding in large entries can hide that fall, so a test also comes after a gap that doubles.
        """
        fall = jnp.where(verdict.excess > 1, jnp.clip(1 / verdict.excess, 1e-2, 0.7), 0.5)
        gap = jnp.clip(2 * self.test_gap, every, jnp.maximum(16, lax.div(steps, jnp.int32(8))))
        target = _target(fall * signs.residuals.scaled, signs, ceiling)
        return self._replace(target=target, next_test=steps + gap, test_gap=gap)


def _target(wanted: Scalar, signs: Signs, ceiling: Scalar) -> Scalar:
    target = jnp.where(signs.is_valid & (signs.residuals.scaled <= ceiling), wanted, ceiling)
    return jnp.where(target > 0, target, -1)  # A residual of zero must not be tested at each step.
