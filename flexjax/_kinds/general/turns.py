"""The general loop. Each turn takes steps until it is needed, reviews them, and does one job."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._flat.distance import size_of_zero
from ..._flat.jacobians import blank_factor
from ..._flat.point import Candidate, evals
from ..._flat.probing import Terms, slopes_at
from ..._flat.problem import FlatProblem
from ..._flat.scaling import Rescaling, rescale
from ..._flat.underflow import vanished_by_rounding
from ..._linalg.sensitivity import Flatness
from ..._loop import stopping
from ..._loop.driver import Carry, Driver
from ..._loop.stopping import Review, Rule, Verdict
from ..._schedule.branches import blank_like, unless
from ..._solution import Status
from ..._success import Evidence, accepts, excess
from ..._util.arrays import Count, Flag, Mask, Scalar, Vector, all_finite, select
from ..base import Request
from .evidence import Entries, distance_by_history, entries_at
from .jobs import MEASURE, NO_JOB, PROPOSE, RENEW, Jobs, Measured
from .lent import needs_proposal, with_loan
from .plan import Plan

_MOST_RESTARTS = 24  # With finitely many, the units are constant in the end, as the theory needs.
# A restart from an answer can read up to √2 times its residual. Aiming lower after the first step
# lets that warm start succeed at once.
_LATER_SHARE = 0.5
# F can round more than its terms show, as a regression's gradient does. A solver that is stuck in
# float32 may be this much further off in each entry, if the solution is still near.
_LENIENCE = 6


class Turn(NamedTuple):
    carry: Carry
    units: Vector | None
    infinite: Mask | None
    starts: Count  # of the solver, the first included
    renewal: Count  # the step at which to choose the units again
    measured: Measured
    has_factor: Flag  # whether that was measured at the point to return


class Loop:
    def __init__(self, problem: FlatProblem, z0: Vector, plan: Plan, request: Request) -> None:
        self.problem, self.z0, self.plan, self.request = problem, z0, plan, request
        self.keeps_factor = request.keeps_factor and plan.factorise_from is not None
        # Reverse mode runs through one set of units, which is chosen before the loop.
        self.renews = plan.scaling is not None and not problem.is_unrolled
        self.first_state = jax.jit(self._first_state)  # traced once, for its shapes and its use

    def driver(self, units: Vector | None, infinite: Mask | None) -> Driver:
        problem = dataclasses.replace(self.problem, units=units, infinite=infinite)
        rule = Rule(self.request.tolerance, self.plan.review_every)
        return Driver(problem, self.z0, self.plan.solver, rule, self.request.options)

    def _first_state(self, units: Vector | None, infinite: Mask | None, value: Vector) -> Any:
        problem = self.driver(units, infinite).problem
        return self.plan.solver.first_state(problem, problem.over_units(value))

    def first_turn(self) -> Turn:
        z0, scaling, zero = self.z0, self.plan.scaling, jnp.int32(0)
        units, infinite, spent = None, None, 0
        if self.renews:
            units, infinite = jnp.ones_like(z0), jnp.zeros(z0.shape, bool)
        elif scaling is not None:
            problem, z = lax.stop_gradient((self.problem, z0))
            found = rescale(problem, z, slopes_at(problem, z, scaling.dense), True)
            units, infinite, spent = found.units, found.infinite, 1 + found.f_evals
        start = units, infinite, z0
        if self.renews:  # The first turn starts the solver, as each renewal does.
            state = blank_like(self.first_state.eval_shape(*start))
        else:
            state = self.first_state(*start)
        carry = self.driver(units, infinite).begin(state)
        carry = carry._replace(monitor=carry.monitor._replace(spent=evals(self.problem, spent, 0)))
        factor, nothing = blank_factor(self.problem) if self.keeps_factor else None, 0 * z0[0]
        # Without a measurement, a singular Jacobian must be allowed for.
        measured = Measured(nothing, nothing, jnp.int32(Flatness.SINGULAR.value), factor)
        starts = jnp.int32(not self.renews)
        return Turn(carry, units, infinite, starts, zero, lax.stop_gradient(measured), zero > 0)

    def run(self) -> Turn:
        def goes_on(turn: Turn) -> Flag:
            is_running = self.driver(turn.units, turn.infinite).is_running(turn.carry)
            return is_running | (self.keeps_factor & ~turn.has_factor)

        def step_and_review(turn: Turn) -> Turn:
            may_step = lambda carry: ~needs_proposal(carry.state)
            carry = self.driver(turn.units, turn.infinite).steps_while(may_step, turn.carry)
            return self.review(turn._replace(carry=carry))

        return lax.while_loop(goes_on, step_and_review, self.first_turn())

    def run_bounded(self, bounded_loop: Callable) -> Turn:
        """The same with one level, since each level of a bounded loop multiplies its length."""
        first, max_steps = self.first_turn(), self.request.options.max_steps
        driver = self.driver(first.units, first.infinite)

        def review_and_step(carry: Carry) -> Carry:
            frozen = lax.stop_gradient(carry)
            review = lambda: self.review(first._replace(carry=frozen)).carry
            carry = unless(~carry.is_due, frozen, review)._replace(state=carry.state)
            if max_steps == 0:
                return carry
            return lax.cond(driver.is_running(carry), driver.step, lambda carry: carry, carry)

        end = bounded_loop(driver.is_running, review_and_step, first.carry, max_steps=max_steps + 1)
        return first._replace(carry=end)

    def review(self, turn: Turn) -> Turn:
        driver, plan, before = self.driver(turn.units, turn.infinite), self.plan, turn.carry
        problem, step = driver.frozen, before.state.step_size.value
        lent = size_of_zero(problem, problem.over_units(driver.start))
        carry, now, review = driver.begin_review(before)
        # The first turn has no point yet, and one after the end only makes the derivative's factor.
        is_first, is_last = turn.starts == 0, ~driver.is_running(before)
        review = review._replace(is_tested=review.is_tested & ~is_first & ~is_last)
        entries, verdict = self._test_entries(problem, now, review, step, lent, carry.steps)

        measures = verdict.is_right & (plan.factorise_from is not None)
        measures &= carry.steps >= (plan.factorise_from or 0)
        renews = self.renews & (is_first | (~before.is_due & (carry.steps >= turn.renewal)))
        job = jnp.where(needs_proposal(carry.state), jnp.int32(PROPOSE), NO_JOB)
        job = jnp.where(measures | is_last, MEASURE, jnp.where(renews, RENEW, job))
        z = jnp.where(is_last, driver.answer(before, now)[0], now.value)
        at = now._replace(value=jnp.where(is_first, driver.start, z))
        jobs = Jobs(plan, self.renews, self.keeps_factor)
        work = jobs.do(job, problem, carry.state, at, entries, lent, turn.measured, is_first)

        if self.request.tolerance.rtol is not None and not plan.is_game:
            measured = work.measured if plan.factorise_from is not None else None
            test = lambda: self._test_distance(
                driver, now, review, entries, verdict, (measures, measured), step, lent
            )
            verdict = unless(~verdict.is_right, verdict, test)
        if work.loan is not None:
            carry = carry._replace(state=with_loan(carry.state, work.loan))
        carry = driver.end_review(carry, review, verdict._replace(cost=verdict.cost + work.cost))
        idle = before.monitor._replace(
            spent=before.monitor.spent + jnp.where(is_last, 0, work.cost)
        )
        carry = carry._replace(monitor=select(is_first | is_last, idle, carry.monitor))
        if carry.history is not None:
            carry = carry._replace(history=jnp.where(is_last, before.history, carry.history))  # pyright: ignore
        has_factor = is_last | (measures & (carry.monitor.status == Status.SUCCESS.value))
        turn = turn._replace(carry=carry, measured=work.measured, has_factor=has_factor)
        if work.rescaling is None:
            return turn
        is_running = carry.monitor.status == stopping.RUNNING
        return self._renew(turn, work.rescaling, at.value, (job == RENEW) & is_running)

    def _test_entries(
        self,
        problem: FlatProblem,
        now: Candidate,
        review: Review,
        step: Scalar,
        lent: Scalar,
        steps: Count,
    ) -> tuple[Entries, Verdict]:
        tolerance, zeros = self.request.tolerance, jnp.zeros_like(now.value)
        refused = stopping.untested(problem)

        def test() -> tuple[Any, Any, Verdict]:
            assert tolerance.rtol is not None
            (error, sizes, *_), terms, cost = entries_at(problem, now, tolerance.rtol, step, lent)
            sizes = jnp.where(steps == 0, sizes, _LATER_SHARE * sizes)
            over = excess(Evidence(error, sizes), tolerance.rtol)
            is_lenient = review.is_stuck & tolerance.is_default & (zeros.dtype == jnp.float32)
            lenience = jnp.where(is_lenient, _LENIENCE, jnp.ones_like(over))
            verdict = refused._replace(is_right=over <= lenience, excess=over, cost=cost)
            return (error, lenience * sizes), terms[:3], verdict

        found = (zeros, zeros), (zeros,) * 3, refused
        if tolerance.rtol is not None:
            found = unless(~review.is_tested, found, test)
        (size, total, offset), operator = found[1], problem.operator
        is_affine = operator.is_stated and operator.spread(zeros) is not None
        return Entries(
            Evidence(*found[0]), Terms(size, total, offset, is_affine, 0), refused.cost
        ), found[2]

    def _test_distance(
        self,
        driver: Driver,
        now: Candidate,
        review: Review,
        entries: Entries,
        verdict: Verdict,
        by_factor: tuple[Flag, Measured | None],
        step: Scalar,
        lent: Scalar,
    ) -> Verdict:
        problem, tolerance, (measures, measured) = driver.frozen, self.request.tolerance, by_factor
        estimate = lambda: distance_by_history(
            problem, now, entries.terms, review.distance, step, lent
        )
        if measured is None:
            distance, uncertainty, cost = estimate()
        else:
            found = measured.distance, measured.uncertainty, evals(problem, 0, 0)
            is_always = self.plan.factorise_from == 0
            distance, uncertainty, cost = found if is_always else unless(measures, found, estimate)
        # What a solver that is stuck cannot remove is as good as rounding.
        is_rounding = review.is_stuck & tolerance.is_default
        evidence = entries.evidence._replace(
            distance=jnp.where(is_rounding, 0, distance),
            uncertainty=jnp.maximum(uncertainty, jnp.where(is_rounding, distance, 0)),
        )
        start = problem.over_units(driver.start)
        vanished, more = vanished_by_rounding(problem, now, entries.terms, start)
        is_right = accepts(evidence, review.residuals.reported, tolerance) & ~vanished
        return Verdict(is_right, verdict.excess, vanished, verdict.cost + cost + more)

    def _renew(self, turn: Turn, found: Rescaling, z: Vector, is_due: Flag) -> Turn:
        """Restart the solver from its own point if much better units have turned up."""
        carry, is_first, scaling = turn.carry, turn.starts == 0, self.plan.scaling
        assert scaling is not None and turn.units is not None and turn.infinite is not None
        gap = jnp.clip(carry.steps, scaling.first_renewal, scaling.longest_gap)
        turn = turn._replace(renewal=jnp.where(is_due, carry.steps + gap, turn.renewal))
        infinite, value = jnp.where(is_first, found.infinite, turn.infinite), z * turn.units  # pyright: ignore

        def restart() -> Turn:
            monitor = carry.monitor._replace(spent=carry.monitor.spent + carry.state.evals)
            new = carry._replace(
                state=self.first_state(found.units, infinite, value),
                monitor=stopping.in_new_units(monitor, carry.steps),
                is_due=jnp.array(True),
            )
            starts = turn.starts + 1
            return turn._replace(carry=new, units=found.units, infinite=infinite, starts=starts)

        is_worth_it = found.is_news & (turn.starts <= _MOST_RESTARTS) & all_finite(z)
        return unless(~(is_due & (is_first | is_worth_it)), turn, restart)
