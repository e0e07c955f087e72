"""Run a solver: take steps, review them every so often, and test for success once that could pass.

A step only notes its residual. A review looks for signs of an ending, and may scale the problem
anew. The test is costly, so it sits in the outermost loop: members of a batch that run together
wait for each other there, and are tested at once. `stopping` has the ways to end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._flat.candidate import Evals, evals
from ..._flat.options import Options, Rows, empty_history, show_progress, with_row
from ..._flat.problem import FlatProblem
from ..._jax.branches import blank_like, unless
from ..._solution import RUNNING, Status
from ..._success import Tolerance
from ..._util.arrays import Count, Flag, Scalar, Vector, all_finite, select
from ..solver import AbstractState
from .evidence import Verdict, verdict_on
from .rescaling import Scaling, renewed
from .setup import Setup
from .stopping import Seen, Signs, Target, Watch, status_from

_REVIEW_EVERY = 16


class Steps(NamedTuple):
    """All that a step changes."""

    state: AbstractState
    best: Seen
    taken: Count
    history: Rows | None
    wants_review: Flag


class Run(NamedTuple):
    steps: Steps
    scaling: Scaling
    watch: Watch
    signs: Signs
    spent: Evals  # beyond those that the state counts
    status: Count
    is_easy: Flag  # whether no test has found the Jacobian hard to solve with


class Result(NamedTuple):
    point: Vector  # in the scaling
    status: Count
    residual: Scalar  # in the user's units
    steps: Count
    evals: Evals
    scaling: Scaling
    step_size: Scalar
    is_easy: Flag
    history: Rows | None


class Loop:
    """`z0` is in the user's units."""

    def __init__(
        self, problem: FlatProblem, z0: Vector, setup: Setup, tolerance: Tolerance, options: Options
    ) -> None:
        self.problem, self.z0, self.setup, self.options = problem, z0, setup, options
        self.goal = Target(
            tolerance, options.max_steps, setup.window, setup.patience, lax.stop_gradient(z0)
        )
        self.first_state = jax.jit(self._first_state)  # traced once, for its shapes and its use

    def solve(self) -> Result:
        def advance(run: Run) -> Run:
            if self.setup.is_scaled:
                is_due = run.scaling.is_due(run.steps.taken) & run.signs.is_valid
                run = unless(~is_due, run, lambda: self.scale(run))
            if self.options.max_steps > 0:
                step = lambda steps: self.step(run, steps)
                steps = lax.while_loop(lambda steps: ~steps.wants_review, step, run.steps)
                run = run._replace(steps=steps)
            return self.review(run)

        def one_round(run: Run) -> Run:
            goes_on = lambda run: _is_running(run) & ~run.signs.may_end
            return self.judge(lax.while_loop(goes_on, advance, run))

        return self.result(lax.while_loop(_is_running, one_round, self.begin()))

    def solve_unrolled(self, bounded_loop: Callable) -> Result:
        """The same for reverse mode, which needs one scaling and one level of loops."""

        def one_round(run: Run) -> Run:
            if self.options.max_steps > 0:
                step = lambda steps: self.step(run, steps)
                # Unlike `unless`, `lax.cond` keeps the NaN of an unused step out of a gradient.
                steps = lax.cond(run.steps.wants_review, lambda steps: steps, step, run.steps)
                run = run._replace(steps=steps)
            # Stopping is a decision, not a function to differentiate.
            frozen = lax.stop_gradient(run)
            judged = unless(
                ~run.steps.wants_review, frozen, lambda: self.judge(self.review(frozen))
            )
            return judged._replace(steps=judged.steps._replace(state=run.steps.state))

        run = self.scale(self.begin()) if self.setup.is_scaled else self.begin()
        rounds = self.options.max_steps + 1
        return self.result(bounded_loop(_is_running, one_round, run, max_steps=rounds))

    def begin(self) -> Run:
        z0, zero, no = self.goal.start, jnp.int32(0), jnp.array(False)
        scaling, far = Scaling.at_start(z0, self.setup.is_scaled), jnp.full((), jnp.inf, z0.dtype)
        if self.setup.is_scaled:  # The first round scales the problem, and starts the solver on it.
            state = blank_like(self.first_state.eval_shape(scaling, z0))
        else:
            state = self.first_state(scaling, self.z0)
        steps = Steps(state, Seen(z0, far, far, zero), zero, empty_history(self.options, z0), ~no)
        watch, signs = Watch.at(zero, jnp.zeros_like(far)), Signs.none(far, far, ~no)
        return Run(steps, scaling, watch, signs, evals(self.problem, 0, 0), zero + RUNNING, ~no)

    def scale(self, run: Run) -> Run:
        """Scale the problem at the latest point. If that changes much, restart the solver there."""
        problem, (state, best, count, *_) = self.frozen(run), run.steps
        latest = problem.times_scaling(state.candidate(problem).value)
        z = jnp.where(run.scaling.restarts == 0, self.z0, latest)
        found = renewed(problem, run.scaling, lax.stop_gradient(z), count, self.setup.maximiser)
        run = run._replace(scaling=found.kept, spent=run.spent + evals(problem, found.f_evals, 0))

        def restart() -> Run:
            forgotten = best._replace(scaled=jnp.full_like(best.scaled, jnp.inf), step=count)
            steps = Steps(
                self.first_state(found.new, z), forgotten, count, run.steps.history, jnp.array(True)
            )
            watch = Watch.at(count, run.watch.first_length)
            return run._replace(
                steps=steps, scaling=found.new, watch=watch, spent=run.spent + state.evals
            )

        return unless(~found.is_worth_it, run, restart)

    def step(self, run: Run, last: Steps) -> Steps:
        state = self.setup.solver.next_state(run.scaling.applied(self.problem), last.state)
        problem, frozen, count = self.frozen(run), lax.stop_gradient(state), last.taken + 1
        seen, tolerance = Seen.of(problem, frozen.candidate(problem), count), self.goal.tolerance
        is_ordinary = (seen.scaled > run.watch.target) & (seen.scaled < jnp.inf)
        is_ordinary &= (seen.reported > tolerance.atol) & (count < self.options.max_steps)
        every = max(_REVIEW_EVERY // self.setup.work, 4)
        is_due = ~is_ordinary | (lax.rem(count, jnp.int32(every)) == 0)
        best = last.best.or_better(seen, frozen.has_overshot(), tolerance)
        return self._recorded(run, Steps(state, best, count, last.history, is_due))

    def review(self, run: Run) -> Run:
        problem, (state, best, count, *_) = self.frozen(run), run.steps
        now = state.exact_candidate(problem)
        seen = Seen.of(problem, now, count)
        best = best.or_better(seen, state.has_overshot(), self.goal.tolerance)
        watch, signs = run.watch.after_review(problem, now, state, seen, best, self.goal)
        if self.options.progress:
            show_progress(count, self.options.max_steps, seen.reported, done=False)
        steps = run.steps._replace(best=best, wants_review=jnp.array(False))
        spent = run.spent + evals(problem, int(state.candidate_is_estimate), 0)
        return run._replace(steps=steps, watch=watch, signs=signs, spent=spent)

    def judge(self, run: Run) -> Run:
        problem, signs, (state, _, count, *_) = self.frozen(run), run.signs, run.steps
        verdict = Verdict.untested(problem)
        if self.goal.tolerance.rtol is not None:
            test = lambda: verdict_on(
                problem,
                state,
                count,
                signs.wants_test,
                signs.is_stuck,
                self.goal.tolerance,
                self.goal.start,
                self.setup,
            )
            verdict = unless(~signs.wants_test, verdict, test)
        watch, is_improving = run.watch.after_test(signs, verdict.excess, count)
        run = run._replace(
            watch=watch,
            signs=Signs.none(signs.residual, signs.ceiling, signs.is_valid),
            spent=run.spent + verdict.cost,
            status=status_from(signs, verdict, is_improving),
            is_easy=run.is_easy & verdict.is_easy,
        )
        return run._replace(steps=self._recorded(run, run.steps))

    def result(self, run: Run) -> Result:
        """The last point after a success or `MAX_STEPS`, and otherwise the best in this scaling."""
        problem, (state, best, count, history, _) = run.scaling.applied(self.problem), run.steps
        last = state.exact_candidate(problem)
        residual = Seen.of(*lax.stop_gradient((problem, last)), count).reported
        keeps_last = (run.status == Status.SUCCESS.value) | (run.status == Status.MAX_STEPS.value)
        keeps_last |= state.candidate_is_estimate
        if problem.is_unrolled:  # The best point carries no derivative.
            keeps_last |= run.status == Status.STALLED.value
        is_rejected = state.has_overshot() & (best.reported < jnp.inf)
        point, residual = select(
            keeps_last & jnp.isfinite(residual) & ~is_rejected,
            (last.value, residual),
            lax.stop_gradient((problem.over_scaling(best.value), best.reported)),
        )
        if self.options.progress:
            show_progress(count, self.options.max_steps, residual, done=True)
        return Result(
            point=point,
            status=jnp.where(all_finite(point), run.status, Status.NONFINITE.value),
            residual=residual,
            steps=count,
            evals=state.evals + run.spent + evals(problem, int(state.candidate_is_estimate), 0),
            scaling=run.scaling,
            step_size=lax.stop_gradient(state.step_size.value),
            is_easy=run.is_easy,
            history=history,
        )

    def frozen(self, run: Run) -> FlatProblem:
        """The scaled problem, for decisions, which need no derivative."""
        problem = run.scaling.applied(self.problem)
        return lax.stop_gradient(problem) if problem.is_unrolled else problem

    def _first_state(self, scaling: Scaling, z: Vector) -> AbstractState:
        problem = scaling.applied(self.problem)
        return self.setup.solver.first_state(problem, problem.over_scaling(z))

    def _recorded(self, run: Run, steps: Steps) -> Steps:
        if steps.history is None:
            return steps
        problem, state = self.frozen(run), lax.stop_gradient(steps.state)
        residual = Seen.of(problem, state.candidate(problem), steps.taken).reported
        row = residual, *state.diagnostics(problem), state.evals + run.spent
        return steps._replace(history=with_row(steps.history, steps.taken, *row))


def _is_running(run: Run) -> Flag:
    return run.status == RUNNING
