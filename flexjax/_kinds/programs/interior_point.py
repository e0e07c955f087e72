"""The interior-point method as a solver that a user can name, watch and step."""

from typing import Any

import jax.numpy as jnp

from ..._directions.base import require_dense_fits
from ..._flat.jacobians import has_forward_derivative
from ..._flat.point import Candidate, evals
from ..._flat.problem import FlatProblem
from ..._schedule.branches import unless
from ..._solvers.base import AbstractSolver, AbstractState
from ..._success import Tolerance, default_rtol
from ..._util.arrays import Vector, select
from . import search
from .finish import snapped
from .model import model_of
from .search import Goal, Search


class InteriorState(AbstractState):
    search: Search
    latest: Candidate

    def iterate(self) -> Vector:
        return self.search.iterate.z

    def candidate(self, problem: FlatProblem) -> Candidate:
        return self.latest


class InteriorPoint(AbstractSolver[InteriorState]):
    """Mehrotra's primal-dual method (1992), with a last Newton step that makes zeros exact.

    It solves any monotone problem whose prox is `None`, `NonNegative`, `Box` or `L1`, so also
    those of `constrained` and `quadratic_program`. It takes 10 to 50 steps however many
    constraints there are, each with a dense or sparse factorisation. On an F that is not affine
    it has no guarantee, and the default falls back on `ProxFLEX`. In `solve` it chooses its own
    units. It takes no `step_size`, and does not work with `Unrolled`.
    """

    def validate(self, problem: FlatProblem) -> Any:
        if not problem.has_bounds:
            raise ValueError(
                "`InteriorPoint` needs each prox to be `None`, `NonNegative`, `Box` or `L1`. State "
                "other constraints through `problems.constrained`, or use the default solver."
            )
        if self.step_size is not None or problem.is_unrolled:
            raise ValueError("`InteriorPoint` takes no `step_size`, and needs `Implicit()`.")
        if not has_forward_derivative(problem):
            raise ValueError(
                "`InteriorPoint` needs forward derivatives of F, which `jax.pure_callback` and "
                "`jax.custom_vjp` lack. Use the default solver."
            )
        return True

    def first_state(self, problem: FlatProblem, z: Vector) -> InteriorState:
        self.validate(problem)
        if problem.sparsity is None:
            require_dense_fits("The solver `InteriorPoint`", z)
        begun = search.begin(model_of(problem), z)
        # Only the stopping rule and the derivative use a step size.
        step_size, cost = self._first_step(problem, begun.trial, begun.best.candidate.F)
        cost += evals(problem, 1, 0)
        return InteriorState(problem.layout, step_size, cost, begun, begun.best.candidate)

    def next_state(self, problem: FlatProblem, state: InteriorState) -> InteriorState:
        model, old = model_of(problem), state.search
        zeros = jnp.zeros_like(old.trial)
        goal = Goal(Tolerance(zeros[0], zeros[0] + default_rtol(zeros.dtype), True), zeros)
        new = unless(old.is_over, old, lambda: search.step(model, old, goal))
        latest = model.candidate(model.feasible(snapped(model, new.trial, new.sides)))
        latest = select(new.is_over, new.best.candidate, latest)
        cost = state.evals + evals(problem, 2, 0)
        return InteriorState(problem.layout, state.step_size, cost, new, latest)
