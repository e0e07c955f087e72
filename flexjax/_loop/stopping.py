"""When a solve ends, and with which status.

The test of success costs several evaluations of F. So each step only compares its
residual with a target, a review every few steps looks for a failure, and the test itself runs
only where it could pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._flat.distance import size_of_zero
from .._flat.point import Candidate, Evals, evals, residual_norm
from .._flat.problem import FlatProblem, stand_in_for_infinity
from .._schedule.sums import norms
from .._solution import Status
from .._solvers.base import AbstractState
from .._success import Tolerance, meets_atol
from .._util.arrays import Count, Flag, Scalar, Vector, divide, eps, select

RUNNING = -1
_PATIENCE = 48  # steps without progress, after which a solve at the level of rounding is stuck


class Rule(NamedTuple):
    """What the stopping rule is told before the solve."""

    tolerance: Tolerance
    review_every: int


class Residuals(NamedTuple):
    scaled: Scalar  # in the solver's units
    reported: Scalar  # in the user's


class Best(NamedTuple):
    """The best point so far. Its value is in the user's units, which never change."""

    value: Vector
    residuals: Residuals
    excess: Scalar  # the least that the test of success has found
    step: Count  # when the residual last improved
    excess_step: Count  # when the excess last did


class Trend(NamedTuple):
    """How far the iterates moved while the residual last fell tenfold."""

    value: Vector
    residual: Scalar
    amplification: Scalar  # that distance over the residual that it began with


class Monitor(NamedTuple):
    """What the stopping rule remembers."""

    status: Count
    target: Scalar  # the scaled residual at which the next review is due
    next_review: Count
    next_test: Count  # the step from which to test even above the target
    wait: Count  # the steps between the last two tests
    length: Scalar  # of the start and its first step, in the user's units
    best: Best
    trend: Trend
    spent: Evals  # by the stopping rule and the scaling


def begin(problem: FlatProblem, start: Vector) -> Monitor:
    """A monitor that has seen nothing yet."""
    infinite, zero = jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    best = Best(start, Residuals(infinite, infinite), infinite, zero, zero)
    trend = Trend(start, infinite, jnp.zeros_like(infinite))
    length, spent = jnp.zeros_like(infinite), evals(problem, 0, 0)
    return Monitor(jnp.int32(RUNNING), infinite, zero, zero, zero, length, best, trend, spent)


def in_new_units(monitor: Monitor, steps: Count) -> Monitor:
    """Forget the residuals in the solver's old units. The amplification stays, as a caution."""
    infinite = jnp.full_like(monitor.target, jnp.inf)
    residuals = monitor.best.residuals._replace(scaled=infinite)
    return monitor._replace(
        target=infinite,
        next_test=steps,
        wait=jnp.int32(0),
        best=Best(monitor.best.value, residuals, infinite, steps, steps),
        trend=monitor.trend._replace(residual=infinite),
    )


def residuals_of(problem: FlatProblem, at: Candidate) -> Residuals:
    if problem.units is None:
        return Residuals(*[at.residual] * 2)
    return Residuals(at.residual, residual_norm(problem.over_units(at.error)))


def record(
    problem: FlatProblem, rule: Rule, monitor: Monitor, now: Candidate, steps: Count
) -> tuple[Monitor, Flag]:
    """Note a new point, and say whether a review is due. Most steps need only this."""
    residuals, best = residuals_of(problem, now), monitor.best
    ranked = lambda x: x.reported if rule.tolerance.rtol is None else x.scaled
    better = best._replace(value=problem.times_units(now.value), residuals=residuals, step=steps)
    monitor = monitor._replace(
        best=select(ranked(residuals) < ranked(best.residuals), better, best)
    )
    is_ordinary = (residuals.scaled > monitor.target) & (residuals.scaled < jnp.inf)
    is_ordinary &= residuals.reported > rule.tolerance.atol
    return monitor, ~is_ordinary | (steps >= monitor.next_review)


class Review(NamedTuple):
    """What is known about a point before the test of success."""

    residuals: Residuals
    is_tested: Flag  # whether the test is due
    is_stuck: Flag  # whether the solver has stopped improving
    has_diverged: Flag
    is_finite: Flag
    can_recover: Flag  # whether a shorter step may yet cure a point that is not finite
    ceiling: Scalar  # the scaled residual above which the test cannot pass
    distance: Scalar  # to the solution, as far as the iterates tell


class Verdict(NamedTuple):
    is_right: Flag
    excess: Scalar  # of the entries' errors over what is allowed
    ran_away: Flag  # whether the point only looks right because rounding has swallowed F
    cost: Evals


def untested(problem: FlatProblem) -> Verdict:
    no, infinite = jnp.array(False), jnp.full((), jnp.inf, problem.layout.dtype)
    return Verdict(no, infinite, no, evals(problem, 0, 0))


def begin_review(
    problem: FlatProblem,
    rule: Rule,
    monitor: Monitor,
    now: Candidate,
    start: Vector,
    state: AbstractState,
    steps: Count,
) -> tuple[Monitor, Review]:
    """Look for a failure, and say whether to test. `start` is in the user's units."""
    step, can_recover = state.step_size.value, state.can_recover()
    best, precision, residuals = monitor.best, eps(step), residuals_of(problem, now)
    residual = residuals.scaled
    # An entry that the prox clamps has no error, and its size, however huge, rounds nothing.
    unclamped = lambda x: jnp.where((now.error == 0) & (now.F != 0), 0, x)
    size, force, moved, drift, users_size, start_size = norms(
        now.value,
        step * unclamped(now.F),
        now.value - problem.over_units(best.value),
        now.value - monitor.trend.value,
        problem.times_units(now.value),
        start,
    )
    length = jnp.maximum(jnp.maximum(users_size, start_size), precision)
    monitor = monitor._replace(
        next_review=steps - lax.rem(steps, jnp.int32(rule.review_every)) + rule.review_every,
        length=jnp.where(monitor.length == 0, length, monitor.length),
    )

    is_finite = residual < jnp.inf
    if problem.infinite is not None:
        # The prox must clamp an entry of F that is infinite. If instead the huge number that
        # stands in for it has pushed the unknown far out, there is no solution.
        is_loose = problem.infinite & (jnp.abs(now.error) > stand_in_for_infinity(step) / 2)
        is_loose &= jnp.abs(now.value) > 1 / precision**2
        is_finite, can_recover = is_finite & ~jnp.any(is_loose), can_recover & ~jnp.any(is_loose)
    rounding = precision * (size + force)
    is_idle = steps - jnp.maximum(best.step, best.excess_step) >= _PATIENCE
    # At the level of rounding the residual can creep down for ever, so only the excess counts.
    is_creeping = is_idle if rule.tolerance.rtol is None else steps - best.excess_step >= _PATIENCE
    is_stuck = is_idle & (moved <= 32 * rounding)
    is_stuck |= is_creeping & (step * best.residuals.scaled <= 4 * rounding)
    has_jumped = (precision * residual > best.residuals.scaled) & (step * residual > 1e4 * rounding)
    has_diverged = (users_size > monitor.length / precision**2) | has_jumped

    # No term of F exceeds this scale by much.
    scale = (size + force + size_of_zero(problem, problem.over_units(start))) / step
    ceiling = 2 * scale * (0 if rule.tolerance.rtol is None else rule.tolerance.rtol)
    trend, amplification = _follow(monitor.trend, now, residual, jnp.minimum(drift, size))
    is_due = (residual <= monitor.target) | (steps >= monitor.next_test)
    is_tested = is_finite & (((residual <= ceiling) & is_due) | is_stuck)
    distance = amplification * residual
    review = Review(
        residuals, is_tested, is_stuck, has_diverged, is_finite, can_recover, ceiling, distance
    )
    return monitor._replace(trend=trend), review


def end_review(
    rule: Rule, monitor: Monitor, review: Review, verdict: Verdict, steps: Count
) -> Monitor:
    """Decide the status, and plan the next test."""
    # While the worst entry still improves, the solver is not stuck and earns no lenience. So a
    # pass of the lenient test counts only if the solver still looks stuck.
    best, improves = monitor.best, verdict.excess < 0.8 * monitor.best.excess
    best = select(improves, best._replace(excess=verdict.excess, excess_step=steps), best)
    is_right = verdict.is_right & ~(review.is_stuck & improves)
    is_right |= meets_atol(review.residuals.reported, rule.tolerance)
    verdicts = {  # a later one overrules an earlier one
        Status.STALLED: review.is_stuck & ~improves,
        Status.DIVERGED: (review.has_diverged | verdict.ran_away) & review.is_finite,
        Status.SUCCESS: is_right & review.is_finite,
        Status.NONFINITE: ~review.is_finite & ~review.can_recover,
    }
    status = jnp.int32(RUNNING)
    for ending, holds in verdicts.items():
        status = jnp.where(holds, ending.value, status)

    # The next test is due when the residual has fallen as far as the worst entry must. Rounding
    # in large entries can hide that, so it also comes after a wait that doubles.
    residual, is_tested = review.residuals.scaled, review.is_tested
    fall = jnp.where(verdict.excess > 1, jnp.clip(1 / verdict.excess, 1e-2, 0.7), 0.5)
    target = jnp.where(is_tested, fall * residual, monitor.target)
    target = jnp.where(residual <= review.ceiling, target, review.ceiling)
    longest = jnp.maximum(16, lax.div(steps, jnp.int32(8)))
    wait = jnp.clip(2 * monitor.wait, rule.review_every, longest)
    return monitor._replace(
        status=status,
        best=best,
        target=jnp.where(target > 0, target, -1),  # No residual reaches −1.
        next_test=jnp.where(is_tested, steps + wait, monitor.next_test),
        wait=jnp.where(is_tested, wait, monitor.wait),
        spent=monitor.spent + verdict.cost,
    )


def _follow(trend: Trend, now: Candidate, residual: Scalar, drift: Scalar) -> tuple[Trend, Scalar]:
    """The trend with this point in it, and a cautious estimate of distance over residual."""
    latest = divide(drift, trend.residual)
    has_fallen = residual <= 0.1 * trend.residual
    trend = select(has_fallen, Trend(now.value, residual, latest), trend)
    return trend, jnp.maximum(trend.amplification, latest)
