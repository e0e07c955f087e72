"""The interior-point method as a solver that a user can name, and step by hand."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...._flat.candidate import Candidate, evals
from ...._flat.jacobians import has_forward_derivative
from ...._flat.problem import FlatProblem
from ...._flat.widening import as_float64, widened_problem
from ...._flex.directions.base import require_dense_fits
from ...._flex.solver import AbstractSolver, AbstractState
from ...._flex.step_size import StepSize
from ...._jax.branches import unless
from ...._jax.float64 import in_float64
from ...._util.arrays import Vector, eps
from ..bounds import BoundedModel, model_of
from . import method
from .method import Damping, PathState, Safeguards
from .scales import equilibrated
from .variables import Iterate

_END_OF_THE_PATH = 1e-14


class InteriorState(AbstractState):
    """It is rounded to the user's dtype between steps."""

    path: PathState
    scaling: Vector

    def iterate(self) -> Vector:
        return self.path.iterate.z * self.scaling

    def candidate(self, problem: FlatProblem) -> Candidate:
        model = model_of(problem)
        return model.candidate(model.projected(model.snapped(self.iterate(), self.path.active)))


class InteriorPoint(AbstractSolver[InteriorState]):
    """Mehrotra's primal-dual method (1992), with a last Newton step that makes zeros exact.

    It takes any problem whose prox is `None`, `NonNegative`, `Box` or `L1`, so also those of
    `constrained` and `quadratic_program`. It needs 10 to 50 steps however many constraints there
    are, each with a dense or sparse factorisation. It works in float64 and in its own scaling,
    whatever the problem's dtype. On an F that is not affine it has no guarantee, and keeps away
    from saddles by Ipopt's test of the inertia. Stepped by hand it follows the central path, and
    takes no last step. It takes no `step_size`, and does not work with `Unrolled`.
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
        require_dense_fits("The solver `InteriorPoint`", z)
        number, count, pairs = z[0], jnp.int32(0), jnp.stack([z, z])
        iterate, damping = Iterate(z, pairs, pairs), Damping(number, number, number)
        like = PathState(iterate, z.astype(count.dtype), damping, number, number, count, number), z
        path, scaling = in_float64(_start, problem, z, like=like, effects=problem.effects)
        unused = StepSize(jnp.ones_like(number), jnp.ones_like(number))
        return InteriorState(problem.layout, unused, evals(problem, 1, 0), path, scaling)

    def next_state(self, problem: FlatProblem, state: InteriorState) -> InteriorState:
        args = problem, state.path, state.scaling
        path = in_float64(_step, *args, like=state.path, effects=problem.effects)
        return dataclasses.replace(state, path=path, evals=state.evals + evals(problem, 1, 0))


def _safeguards(model: BoundedModel) -> Safeguards:
    return Safeguards(jnp.zeros((), jnp.float64), jnp.array(not model.is_affine))


def _start(problem: FlatProblem, z: Vector) -> tuple[PathState, Vector]:
    scaled, size, _ = equilibrated(widened_problem(problem), as_float64(z))
    model, scaling = model_of(scaled, eps(z)), scaled.times_scaling(jnp.ones(z.shape, jnp.float64))
    return method.start(model, as_float64(z) / scaling, size, _safeguards(model)), scaling


def _step(problem: FlatProblem, path: PathState, scaling: Vector) -> PathState:
    scaled = dataclasses.replace(widened_problem(problem), scaling=as_float64(scaling))
    model, path = model_of(scaled, eps(scaling)), as_float64(path)
    is_over = method.has_stalled(model, path) | (path.error <= _END_OF_THE_PATH)
    return unless(is_over, path, lambda: method.step(model, path, _safeguards(model)))
