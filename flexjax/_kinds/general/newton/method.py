"""The loop. Each pass forms one Jacobian and one factor.

Newton's method solves 0 ∈ F(y) + μ(y − anchor) + ∂g(y), while μ falls and the anchor moves on. A
`Path` holds those three. Each pass takes the Jacobian, offers its point to the safeguard, measures
the backward error, factorises, judges the point, and steps.

The scaling, the step, the tests of success and the derivative all read that one Jacobian and
factor. After a failure one more pass, which `is_last`, makes them at the point that is returned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._flat.candidate import Evals, evals
from ...._flat.curvature import Descent, Players
from ...._flat.distance import landmarks
from ...._flat.natural_map import NaturalMap
from ...._flat.options import show_progress, with_row
from ...._flat.problem import FlatProblem
from ...._flex.directions.newton import PROXES_IN_A_STEP, Path, Step, newton_step
from ...._jax.branches import unless
from ...._jax.one_kernel import LARGEST_INLINED
from ...._linalg.sparse import with_plan
from ...._solution import RUNNING, Status
from ...._success import meets_atol
from ...._util.arrays import Count, Flag, Vector, eps, select
from ...base import Outcome, Request
from .control import Ahead, controlled, kicked
from .endings import Progress, failure_at
from .evidence import BackwardError, ForwardError, backward_error_at, descent_at, forward_error_at
from .model import LinearModel, Metric, model_at
from .safeguard import EVALS_IN_AN_OFFER, Accepted, Offer, offered

_FIRST_MU = 0.1


class State(NamedTuple):
    path: Path  # in the user's units
    metric: Metric
    accepted: Accepted
    progress: Progress
    passes: Count
    failure: Count  # the status to end with after the next pass, or `RUNNING`
    outcome: Outcome  # if the solve ends here


class Judged(NamedTuple):
    forward: ForwardError
    descent: Descent
    is_saddle: Flag
    is_right: Flag
    cost: Evals


class Method:
    def __init__(
        self, problem: FlatProblem, z0: Vector, request: Request, players: Players | None
    ) -> None:
        self.problem, self.request, self.players = problem, request, players
        self.marks, self.one = landmarks(problem, z0), jnp.ones((), z0.dtype)
        self.rtol = request.aim if request.tolerance.rtol is None else request.tolerance.rtol

    def solve(self, earlier: Outcome) -> Outcome:
        """Go on from the steps, evaluations and history of an `earlier` method, if any ran."""
        z, zero, problem = self.marks.start, jnp.int32(0), self.problem
        # A linear system has no kink or curve to respect, and a large one no factor to waste.
        is_linear = problem.is_free and problem.operator.has_constant_jacobian
        is_linear &= z.size > LARGEST_INLINED
        mu = (eps(z) if is_linear else _FIRST_MU) * self.one
        parts = (
            Path(z, z, mu, mu, zero),
            Metric.at_start(z),
            Accepted.at(z, self.request.options.history),
            Progress.at_start(z),
        )
        first = State(
            *parts,
            zero,
            zero + RUNNING,
            earlier._replace(status=zero + RUNNING, evals=earlier.evals + evals(problem, 1, 2)),
        )
        return lax.while_loop(lambda s: s.outcome.status == RUNNING, self.one_pass, first).outcome

    def one_pass(self, state: State) -> State:
        is_first, is_last, progress = state.passes == 0, state.failure != RUNNING, state.progress
        safe = state.accepted.point.z
        model = model_at(self.problem, state.path, state.metric, safe, state.passes, is_last)
        offer = offered(model, state.accepted, is_first, self.request.options.history)
        backward = backward_error_at(model, self.marks, self.rtol)

        # Once the backward error passes, μ is 0, so that the step estimates the distance to go.
        has_met_atol = meets_atol(offer.trial.residual, self.request.tolerance)
        is_tested = ((backward.excess <= 1) & ~model.has_failed) | has_met_atol | is_last
        path = select(is_tested, model.path._replace(anchor=model.path.y, mu=0), model.path)
        step = newton_step(model.problem, path, model.F, model.J, self.one)
        judged = self.judged(model, step, backward, offer, progress, is_tested, has_met_atol)

        is_over = judged.is_right | is_last
        onward = lambda: self.ahead(model, path, step, backward, judged, progress)
        ahead = unless(is_over, Ahead.freely(path), onward)
        is_far = backward.excess * self.rtol > eps(model.F) ** 0.5
        progress = progress.after(
            backward.excess,
            is_far,
            judged.forward.distance,
            ahead,
            offer.has_gained,
            judged.is_saddle,
        )
        outcome = self.outcome(state, model, step, offer, judged, ahead)
        is_out_of_steps = outcome.steps >= self.request.options.max_steps
        failure = failure_at(
            model, backward, progress, offer, judged.forward, is_first, is_out_of_steps
        )
        path = ahead.path.times(model.metric.scaling)
        path = select(failure == RUNNING, path, path.restarted(offer.accepted.best, path.mu))
        metric = model.metric._replace(gamma=offer.next_gamma)
        return State(path, metric, offer.accepted, progress, state.passes + 1, failure, outcome)

    def judged(
        self,
        model: LinearModel,
        step: Step,
        backward: BackwardError,
        offer: Offer,
        progress: Progress,
        is_tested: Flag,
        has_met_atol: Flag,
    ) -> Judged:
        """The first-order test, unless a stated `atol` is met, and then the second-order one."""
        tolerance = self.request.tolerance._replace(rtol=self.rtol)
        test = lambda: forward_error_at(
            model, step, backward, self.marks, tolerance, progress.distance
        )
        forward, descent = (
            unless(~is_tested, ForwardError.untested(model.F), test),
            Descent.none(model.F),
        )
        is_near = forward.is_near & (self.request.tolerance.rtol is not None)
        is_stationary = (is_near | has_met_atol) & (offer.trial.residual < jnp.inf)
        if (players := self.players) is not None:
            test = lambda: descent_at(model, step, backward, players)
            descent = unless(~is_stationary, descent, test)
        is_saddle = descent.curvature < 0
        is_curved = not model.problem.operator.has_constant_jacobian
        of_curvature = 4 * jnp.int32(is_stationary & (players is not None)) + jnp.int32(is_saddle)
        cost = evals(model.problem, 2 * jnp.int32(is_tested & is_curved), of_curvature)
        return Judged(forward, descent, is_saddle, is_stationary & ~is_saddle, cost)

    def ahead(
        self,
        model: LinearModel,
        path: Path,
        step: Step,
        backward: BackwardError,
        judged: Judged,
        progress: Progress,
    ) -> Ahead:
        path = path._replace(mu=jnp.where(path.mu == 0, eps(path.y), path.mu))
        ahead = controlled(model, path, step, backward.terms, self.players, progress.is_lax)
        if self.players is None:
            return ahead
        kick = lambda: kicked(model, judged.descent)
        return ahead._replace(path=unless(~judged.is_saddle, ahead.path, kick))

    def outcome(
        self,
        state: State,
        model: LinearModel,
        step: Step,
        offer: Offer,
        judged: Judged,
        ahead: Ahead,
    ) -> Outcome:
        """What to return if this pass is the last. Neither it nor the first counts as a step."""
        before, options, is_last = state.outcome, self.request.options, state.failure != RUNNING
        status = jnp.where(is_last & judged.is_saddle, Status.SADDLE.value, state.failure)
        steps = before.steps + jnp.int32((state.passes > 0) & ~is_last)
        spent = 1 + EVALS_IN_AN_OFFER + ahead.f_evals, 1 + EVALS_IN_AN_OFFER + PROXES_IN_A_STEP
        spent = before.evals + evals(self.problem, *spent) + judged.cost
        shown = select(judged.is_right | is_last, offer.trial, offer.accepted.point)
        row = shown.residual, shown.lyapunov, offer.is_taken | judged.is_right, spent
        if options.progress:
            show_progress(steps, options.max_steps, shown.residual, judged.is_right | is_last)
        return Outcome(
            point=model.problem.over_scaling(offer.trial.value),
            status=jnp.where(judged.is_right, Status.SUCCESS.value, status),
            residual=offer.trial.residual,
            steps=steps,
            evals=spent,
            active_set=NaturalMap(model.metric.scaling, self.one, step.v),
            rank=judged.forward.rank,
            is_easy=jnp.array(True),
            factor=with_plan(step.factor, None) if self.request.keeps_factor else None,
            history=with_row(before.history, steps, *row),
        )
