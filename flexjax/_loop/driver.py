"""The steps of a solve in fixed units, and their record. A review comes between runs of steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._flat.point import Candidate, evals
from .._flat.problem import FlatProblem
from .._solution import Status
from .._solvers.base import AbstractSolver, AbstractState
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, select
from . import stopping
from .progress import show_progress
from .stopping import Monitor, Review, Rule, Verdict


class Options(NamedTuple):
    """The arguments of `solve` that shape the program."""

    max_steps: int
    history: bool = False
    progress: bool = False
    throw: bool = False
    padding: float | None = None  # what stands for NaN in the history, if anything


class Carry(NamedTuple):
    state: AbstractState
    monitor: Monitor
    is_due: Flag  # whether a review must come before the next step
    steps: Count
    history: Float[Array, "max_steps 5"] | None


class Driver:
    """`start` is in the user's units."""

    def __init__(
        self,
        problem: FlatProblem,
        start: Vector,
        solver: AbstractSolver,
        rule: Rule,
        options: Options,
    ) -> None:
        self.problem, self.solver, self.rule, self.options = problem, solver, rule, options
        # Stopping is a decision, not a function to differentiate.
        self.frozen = lax.stop_gradient(problem) if problem.is_unrolled else problem
        self.start = lax.stop_gradient(start)

    def begin(self, state: AbstractState) -> Carry:
        shape = self.options.max_steps, 5
        history = jnp.full(shape, jnp.nan, self.start.dtype) if self.options.history else None
        monitor = stopping.begin(self.problem, self.start)
        return Carry(state, monitor, jnp.array(True), jnp.int32(0), history)

    def is_running(self, carry: Carry) -> Flag:
        has_work = carry.is_due | (carry.steps < self.options.max_steps)
        return (carry.monitor.status == stopping.RUNNING) & has_work

    def steps_while(self, may_step: Callable[[Carry], Flag | bool], carry: Carry) -> Carry:
        """Step until a review is due."""
        if self.options.max_steps == 0:
            return carry
        goes_on = lambda carry: ~carry.is_due & self.is_running(carry) & may_step(carry)
        return lax.while_loop(goes_on, self.step, carry)

    def step(self, carry: Carry) -> Carry:
        state, steps = self.solver.next_state(self.problem, carry.state), carry.steps + 1
        now = lax.stop_gradient(state).candidate(self.frozen)
        monitor, is_due = stopping.record(self.frozen, self.rule, carry.monitor, now, steps)
        is_due |= steps == self.options.max_steps
        return self._with_history(Carry(state, monitor, is_due, steps, carry.history))

    def begin_review(self, carry: Carry) -> tuple[Carry, Candidate, Review]:
        problem, state, steps = self.frozen, carry.state, carry.steps
        now = state.exact_candidate(problem)
        spent = carry.monitor.spent + evals(problem, int(state.candidate_is_estimate), 0)
        monitor = carry.monitor._replace(spent=spent)
        monitor, _ = stopping.record(problem, self.rule, monitor, now, steps)
        monitor, review = stopping.begin_review(
            problem, self.rule, monitor, now, self.start, state, steps
        )
        if self.options.progress:
            show_progress(steps, self.options.max_steps, review.residuals.reported, done=False)
        review = review._replace(is_tested=review.is_tested & carry.is_due)
        return carry._replace(monitor=monitor), now, review

    def end_review(self, carry: Carry, review: Review, verdict: Verdict) -> Carry:
        monitor = stopping.end_review(self.rule, carry.monitor, review, verdict, carry.steps)
        return self._with_history(carry._replace(monitor=monitor, is_due=jnp.array(False)))

    def answer(self, carry: Carry, last: Candidate) -> tuple[Vector, Count, Scalar]:
        """The point to return in the solver's units, the status, and the residual."""
        problem, status, best = self.problem, carry.monitor.status, carry.monitor.best
        status = jnp.where(status == stopping.RUNNING, Status.MAX_STEPS.value, status)
        residual = stopping.residuals_of(*lax.stop_gradient((problem, last))).reported
        use_last = (status <= Status.MAX_STEPS.value) | carry.state.candidate_is_estimate
        if problem.is_unrolled:  # the best point carries no derivative
            use_last |= status == Status.STALLED.value
        best = lax.stop_gradient((problem.over_units(best.value), best.residuals.reported))
        point, residual = select(use_last & jnp.isfinite(residual), (last.value, residual), best)
        return point, jnp.where(all_finite(point), status, Status.NONFINITE.value), residual

    def _with_history(self, carry: Carry) -> Carry:
        if carry.history is None or self.options.max_steps == 0:
            return carry
        problem, state = self.frozen, lax.stop_gradient(carry.state)
        residual = stopping.residuals_of(problem, state.candidate(problem)).reported
        row = [residual, *state.diagnostics(problem), *(state.evals + carry.monitor.spent)]
        row = jnp.stack([jnp.asarray(x, residual.dtype) for x in row])
        index = jnp.maximum(carry.steps - 1, 0)
        row = jnp.where(carry.steps > 0, row, jnp.nan)
        return carry._replace(history=lax.dynamic_update_index_in_dim(carry.history, row, index, 0))
