"""When a solve stops: what the loop watches, when it tests for success, and every way to end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._flat.candidate import Candidate, residual_norm
from ..._flat.distance import scale_floor
from ..._flat.problem import FlatProblem, stand_in_for_infinity
from ..._jax.sums import norms
from ..._solution import Status, first_ending
from ..._success import Tolerance, meets_atol
from ..._util.arrays import Count, Flag, Scalar, Vector, eps, select
from ..solver import AbstractState
from .evidence import Verdict

_WORTHWHILE = 0.3  # the factor by which the residual must fall in a window, if a fallback waits


class Seen(NamedTuple):
    """A point that the solver could return."""

    value: Vector  # in the user's units, which never change
    scaled: Scalar  # its residual in the solver's scaling
    reported: Scalar  # and in the user's units
    step: Count  # at which it was found, or the solver last overshot

    @staticmethod
    def of(problem: FlatProblem, at: Candidate, steps: Count) -> "Seen":
        scaled = at.residual
        is_plain = problem.scaling is None
        reported = scaled if is_plain else residual_norm(problem.over_scaling(at.error))
        return Seen(problem.times_scaling(at.value), scaled, reported, steps)

    def or_better(self, new: "Seen", has_overshot: Flag, tolerance: Tolerance) -> "Seen":
        """A point that has overshot is never the best, and its step is no sign of a stall."""
        rank = lambda x: x.reported if tolerance.rtol is None else x.scaled
        best = select((rank(new) < rank(self)) & ~has_overshot, new, self)
        return best._replace(step=jnp.where(has_overshot, new.step, best.step))


class Signs(NamedTuple):
    """What a review sees at a point without evaluating F."""

    residual: Scalar  # in the scaling
    ceiling: Scalar  # the residual above which the test of success must fail
    is_valid: Flag  # whether it may be an answer: it is finite, and has not overshot
    meets_atol: Flag
    is_hopeless: Flag  # whether it is not finite, and no shorter step can cure that
    has_diverged: Flag
    is_stuck: Flag
    is_slow: Flag  # whether a method with a factor would do better
    is_out_of_steps: Flag
    wants_test: Flag

    @staticmethod
    def none(residual: Scalar, ceiling: Scalar, is_valid: Flag) -> "Signs":
        """A point that shows no sign of an ending."""
        return Signs(residual, ceiling, is_valid, *[jnp.array(False)] * (len(Signs._fields) - 3))

    @property
    def may_end(self) -> Flag:
        return jnp.any(jnp.stack(self[3:]))


def status_from(signs: Signs, verdict: Verdict, is_improving: Flag) -> Count:
    """Every way to end, in order. `is_improving` says that the test came nearer to passing."""
    # A stuck solver gets a looser test. That result must wait while the error is still falling.
    is_right = verdict.is_right & ~(signs.is_stuck & is_improving)
    endings = {
        Status.NONFINITE: signs.is_hopeless,
        # A stated `atol` is the user's own test, and overrules ours.
        Status.SUCCESS: signs.meets_atol | (signs.is_valid & is_right),
        Status.DIVERGED: signs.has_diverged | verdict.has_underflowed,
        Status.STALLED: (signs.is_stuck & ~is_improving) | signs.is_slow,
        Status.MAX_STEPS: signs.is_out_of_steps,
    }
    return first_ending(endings)


class Watch(NamedTuple):
    """What the loop remembers between reviews."""

    target: Scalar  # a scaled residual below this brings a review and a test at once
    next_test: Count
    test_gap: Count  # the steps between the last two tests
    excess: Scalar  # the least factor by which the entries' errors have failed the test
    excess_step: Count  # when that last improved
    mark: Scalar  # the residual when it had last fallen by a worthwhile factor
    mark_step: Count
    first_length: Scalar  # of the start and its first step, in the user's units

    @staticmethod
    def at(steps: Count, first_length: Scalar) -> "Watch":
        """For a new scaling. A test is due, since the point may be a solution already."""
        far = jnp.full_like(first_length, jnp.inf)
        return Watch(far, steps, jnp.int32(0), far, steps, far, steps, first_length)

    def after_review(
        self,
        problem: FlatProblem,
        now: Candidate,
        state: AbstractState,
        seen: Seen,
        best: Seen,
        goal: "Target",
    ) -> tuple["Watch", Signs]:
        step_size, steps, tolerance = state.step_size.value, seen.step, goal.tolerance
        # An entry that the prox clamps has no error, and its F, however huge, rounds nothing.
        unclamped_F = jnp.where((now.error == 0) & (now.F != 0), 0, now.F)
        from_best = now.value - problem.over_scaling(best.value)
        length, push, drift, *lengths = norms(
            now.value, step_size * unclamped_F, from_best, seen.value, goal.start
        )
        rounding = problem.precision * (length + push)
        first_length = jnp.maximum(jnp.maximum(*lengths), eps(length))
        first_length = jnp.where(self.first_length == 0, first_length, self.first_length)

        # A solver is stuck if nothing has improved for a while, and its point has hardly moved. It
        # also is if its residual is only rounding, which can creep down for ever, and the test of
        # success gets no nearer to passing.
        patience = jnp.maximum(goal.patience, lax.div(steps, jnp.int32(3)))
        is_idle = steps - jnp.maximum(best.step, self.excess_step) >= patience
        is_no_nearer = is_idle if tolerance.rtol is None else steps - self.excess_step >= patience
        is_stuck = is_idle & (drift <= 32 * rounding)
        is_stuck |= is_no_nearer & (step_size * best.scaled <= 4 * rounding)
        is_stuck &= ~state.has_overshot()
        has_fallen = best.scaled < _WORTHWHILE * self.mark
        mark, mark_step = select(has_fallen, (best.scaled, steps), (self.mark, self.mark_step))

        has_exploded = eps(length) * seen.scaled > best.scaled
        has_exploded &= step_size * seen.scaled > 1e4 * rounding
        has_run_off = lengths[0] > first_length / eps(length) ** 2
        is_finite, is_loose = seen.scaled < jnp.inf, _has_loose_infinity(problem, now)
        is_valid = is_finite & ~is_loose & ~state.has_overshot()

        # No term of F exceeds the size of z over γ.
        size = length + push + goal.floor(problem)
        ceiling = 2 * (0 if tolerance.rtol is None else tolerance.rtol) * size / step_size
        is_due = (seen.scaled <= self.target) | (steps >= self.next_test)
        is_due = (is_due & (seen.scaled <= ceiling)) | is_stuck
        signs = Signs(
            residual=seen.scaled,
            ceiling=ceiling,
            is_valid=is_valid,
            meets_atol=is_valid & meets_atol(seen.reported, tolerance),
            is_hopeless=is_loose | ~(is_finite | state.can_recover()),
            has_diverged=is_valid & (has_exploded | has_run_off),
            is_stuck=is_stuck,
            is_slow=jnp.array(False) if goal.window is None else steps - mark_step >= goal.window,
            is_out_of_steps=steps >= goal.max_steps,
            wants_test=is_valid & is_due & (tolerance.rtol is not None),
        )
        watch = self._replace(mark=mark, mark_step=mark_step, first_length=first_length)
        return watch._replace(target=_target(self.target, signs)), signs

    def after_test(self, signs: Signs, excess: Scalar, steps: Count) -> tuple["Watch", Flag]:
        """Also whether the worst entry still improves, which the residual can hide.

        The next test comes when the residual has fallen as far as that entry must. Rounding in
        large entries can hide that fall, so one also comes after a gap that doubles.
        """
        fall = jnp.where(excess > 1, jnp.clip(1 / excess, 1e-2, 0.7), 0.25)
        gap = jnp.clip(2 * self.test_gap, 16, jnp.maximum(16, lax.div(steps, jnp.int32(8))))
        is_improving = excess < 0.8 * self.excess
        least, step = select(is_improving, (excess, steps), (self.excess, self.excess_step))
        tested = Watch(
            _target(fall * signs.residual, signs), steps + gap, gap, least, step, *self[5:]
        )
        return select(signs.wants_test, tested, self), is_improving


class Target(NamedTuple):
    tolerance: Tolerance
    max_steps: int
    window: int | None  # the steps in which the residual must fall, if a fallback waits
    patience: int  # the steps without progress, or a third of all, after which it can be stuck
    start: Vector  # in the user's units

    def floor(self, problem: FlatProblem) -> Scalar:
        return scale_floor(problem, problem.over_scaling(self.start))


def _target(wanted: Scalar, signs: Signs) -> Scalar:
    """From far away it aims well below the ceiling, so that the first test is likely to pass."""
    is_near = signs.is_valid & (signs.residual <= signs.ceiling)
    target = jnp.where(is_near, wanted, signs.ceiling / 6)
    return jnp.where(target > 0, target, -1)  # A residual of zero must not be tested at each step.


def _has_loose_infinity(problem: FlatProblem, now: Candidate) -> Flag:
    """Whether an entry of F is infinite, and the prox does not clamp its unknown.

    The huge number that stands in for infinity has then pushed the unknown far out.
    """
    if problem.infinite is None:
        return jnp.array(False)
    is_unclamped = jnp.abs(now.error) > stand_in_for_infinity(now.F) / 2
    return jnp.any(problem.infinite & is_unclamped & (jnp.abs(now.value) > 1 / eps(now.F) ** 2))
