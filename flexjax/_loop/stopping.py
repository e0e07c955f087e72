"""When a solve ends, and with which status.

The test of success in `accuracy` costs several evaluations of F. So each step only compares its
residual with a target, a review every few steps looks for a failure, and the test itself runs
only where it could pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._flat.point import Candidate, Evals, evals, residual_norm
from .._flat.problem import FlatProblem, stand_in_for_infinity
from .._schedule.sums import norms
from .._solution import Status
from .._specialists.base import Attempt
from .._util.arrays import Flag, Scalar, Vector, divide, eps, select
from .accuracy import Circumstances, Tolerance, Verdict, judge, size_of_zero

Count = Int[Array, ""]

RUNNING = -1
# A restart from an answer can read up to √2 times its residual. Aiming lower after the
# first step lets that warm start succeed at once.
_LATER_SHARE = 0.5
_PATIENCE = 48  # steps without progress, after which a solve at the level of rounding is stuck


class Rule(NamedTuple):
    """What the stopping rule is told before the solve."""

    tolerance: Tolerance
    review_every: int
    # From which step on a factorisation is cheap beside the solve. None if it never is.
    factorise_from: int | None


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


def review(
    problem: FlatProblem,
    rule: Rule,
    monitor: Monitor,
    now: Candidate,
    start: Vector,
    step: Scalar,
    steps: Count,
    can_recover: Flag,
) -> Monitor:
    """Decide the status. `start` is in the user's units, and `step` is γ."""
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
    is_right, ran_away = _meets_atol(rule.tolerance, residuals), jnp.array(False)

    rtol = rule.tolerance.rtol
    if rtol is None:
        monitor = monitor._replace(target=jnp.zeros_like(residual))
    else:
        start = problem.over_units(start)
        # No term of F exceeds this scale by much, so the test cannot pass above it.
        ceiling = 2 * rtol * (size + force + size_of_zero(problem, start)) / step
        trend, amplification = _follow(monitor.trend, now, residual, jnp.minimum(drift, size))
        first = rule.factorise_from
        may_factorise = first is not None and (first == 0 or steps >= first)
        how = Circumstances(
            start, step, _share(steps, step), is_stuck, amplification * residual, may_factorise
        )
        monitor, verdict = _test_if_due(
            problem, rule, monitor._replace(trend=trend), now, how, steps, ceiling, is_finite
        )
        # While the worst entry still improves, the solver is not stuck and earns no lenience.
        improves = verdict.excess < 0.8 * best.excess
        best = select(improves, best._replace(excess=verdict.excess, excess_step=steps), best)
        monitor, is_stuck = monitor._replace(best=best), is_stuck & ~improves
        # The test was lenient if the solver looked stuck. That pass counts only if it still does.
        is_right |= verdict.is_right & (is_stuck | ~how.is_stuck)
        ran_away = verdict.ran_away

    has_jumped = (precision * residual > best.residuals.scaled) & (step * residual > 1e4 * rounding)
    verdicts = {  # a later one overrules an earlier one
        Status.STALLED: is_stuck,
        Status.DIVERGED: (users_size > monitor.length / precision**2) | has_jumped | ran_away,
        Status.SUCCESS: is_right,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in verdicts.items():
        status = jnp.where(holds & (is_finite | (verdict == Status.STALLED)), verdict.value, status)
    return monitor._replace(
        status=jnp.where(is_finite | can_recover, status, Status.NONFINITE.value)
    )


def accepts(found: Attempt, tolerance: Tolerance, start: Vector) -> tuple[Flag, Evals]:
    """The test of success on a specialist's answer, and what it cost."""
    problem, now, step = found.problem, found.candidate, found.step_size
    is_right, cost = _meets_atol(tolerance, residuals_of(problem, now)), evals(problem, 0, 0)
    if tolerance.rtol is not None:
        start, share = problem.over_units(start), _share(found.steps, step)
        how = Circumstances(
            start, step, share, jnp.asarray(found.is_settled), found.distance, False
        )
        verdict = judge(problem, now, tolerance, how)
        is_right, cost = is_right | verdict.is_right, verdict.cost
    return is_right & (now.residual < jnp.inf), cost


def _meets_atol(tolerance: Tolerance, residuals: Residuals) -> Flag:
    """Beside an `rtol`, an `atol` of zero is no test: a residual can read zero by underflow."""
    return (residuals.reported <= tolerance.atol) & (
        (tolerance.atol > 0) | (tolerance.rtol is None)
    )


def _share(steps: Count, like: Scalar) -> Scalar:
    return jnp.where(steps == 0, 1, _LATER_SHARE).astype(like.dtype)


def _follow(trend: Trend, now: Candidate, residual: Scalar, drift: Scalar) -> tuple[Trend, Scalar]:
    """The trend with this point in it, and a cautious estimate of distance over residual."""
    latest = divide(drift, trend.residual)
    has_fallen = residual <= 0.1 * trend.residual
    trend = select(has_fallen, Trend(now.value, residual, latest), trend)
    return trend, jnp.maximum(trend.amplification, latest)


def _test_if_due(
    problem: FlatProblem,
    rule: Rule,
    monitor: Monitor,
    now: Candidate,
    how: Circumstances,
    steps: Count,
    ceiling: Scalar,
    is_finite: Flag,
) -> tuple[Monitor, Verdict]:
    """Run the test of success if it could pass, and plan the next one."""
    residual, no = now.residual, jnp.array(False)
    could_pass = residual <= ceiling
    is_tested = could_pass & ((residual <= monitor.target) | (steps >= monitor.next_test))
    is_tested = is_finite & (is_tested | how.is_stuck)
    untested = Verdict(no, jnp.full_like(residual, jnp.inf), no, evals(problem, 0, 0))
    verdict = lax.cond(
        is_tested, lambda: judge(problem, now, rule.tolerance, how), lambda: untested
    )

    # The next test is due when the residual has fallen as far as the worst entry must. Rounding
    # in large entries can hide that, so it also comes after a wait that doubles.
    fall = jnp.where(verdict.excess > 1, jnp.clip(1 / verdict.excess, 1e-2, 0.7), 0.5)
    target = jnp.where(could_pass, jnp.where(is_tested, fall * residual, monitor.target), ceiling)
    longest = jnp.maximum(16, lax.div(steps, jnp.int32(8)))
    wait = jnp.clip(2 * monitor.wait, rule.review_every, longest)
    monitor = monitor._replace(
        target=jnp.where(
            target > 0, target, -1
        ),  # No residual reaches −1, so only the wait counts.
        next_test=jnp.where(is_tested, steps + wait, monitor.next_test),
        wait=jnp.where(is_tested, wait, monitor.wait),
        spent=monitor.spent + verdict.cost,
    )
    return monitor, verdict
