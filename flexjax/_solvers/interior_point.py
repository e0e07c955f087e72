"""The interior-point method as a solver that a user can name, watch and step."""

from typing import Any, ClassVar

from .._directions.base import require_dense_fits
from .._flat.jacobians import has_forward_derivative
from .._flat.point import Candidate, evals
from .._flat.problem import FlatProblem
from .._interior import search
from .._interior.finish import snapped
from .._interior.model import model_of
from .._interior.search import Search
from .._schedule.branches import unless
from .._util.arrays import Vector, select
from .base import AbstractSolver, AbstractState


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
    constraints there are, each with a dense or sparse factorisation. It has no safeguard: the
    default runs it where it pays, and falls back on `ProxFLEX`. In `solve` it chooses its own
    units. It takes no `step_size`, and does not work with `Unrolled`.
    """

    is_interior: ClassVar[bool] = True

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
        new = unless(old.is_over, old, lambda: search.step(model, old))
        z = model.feasible(snapped(model, new.trial, new.sides))
        F = model.F(z)
        latest = select(new.is_over, new.best.candidate, Candidate(z, F, model.error(z, F)))
        cost = state.evals + evals(problem, 2, 0)
        return InteriorState(problem.layout, state.step_size, cost, new, latest)
