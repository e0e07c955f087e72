"""The fast iterative shrinkage-thresholding algorithm (Beck and Teboulle 2009)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..._flat.candidate import Candidate, evals
from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector
from ..lyapunov import slope_ratio
from .forward import AbstractForwardMethod, Advance, ForwardState


class _Momentum(NamedTuple):
    y: Vector  # the extrapolated point, where F is evaluated
    t: Scalar
    xi: Vector  # the subgradient of g at the candidate


class _MomentumState(ForwardState):
    candidate_is_estimate: ClassVar[bool] = True

    def exact_candidate(self, problem: FlatProblem) -> Candidate:
        x, F = self.found.value, problem.F(self.found.value)
        return Candidate(x, F, problem.error(x, F, self.memory.xi, self.step_size.value))


class FISTA(AbstractForwardMethod):
    """Accelerated proximal gradient, with one F and one prox a step.

    F must be the gradient of a convex function: on a game it diverges. It never evaluates
    F at its iterates, so its history holds an upper bound on the residual. The returned
    residual is a true one, for a few more evaluations.

    Args:
        step_size: At most 1/L, which is the default. If L is not given it adapts.
    """

    _default_step: ClassVar[float] = 1.0
    _longest_step: ClassVar[float] = 1 + 1e-6  # 1/L itself is allowed

    def _fresh_memory(self, z: Vector) -> _Momentum:
        return _Momentum(z, jnp.ones((), z.dtype), jnp.zeros_like(z))

    def first_state(self, problem: FlatProblem, z: Vector) -> _MomentumState:
        state = super().first_state(problem, z)
        if not problem.is_free:
            step = state.step_size.value
            xi = (z - step * state.F - state.found.value) / step
            state = dataclasses.replace(state, memory=state.memory._replace(xi=xi))
        return _MomentumState(**{f.name: getattr(state, f.name) for f in dataclasses.fields(state)})

    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance:
        (y, t, _), step = state.memory, state.step_size.value
        v = y - step * state.F
        x = problem.prox(v, step)
        # With ξ = (v − x)/γ: as I − γF is nonexpansive, ‖F(x) + ξ‖ ≤ ‖F(y) + ξ‖.
        xi = jnp.zeros_like(x) if problem.is_free else (v - x) / step
        found = Candidate(x, state.F, state.F + xi)
        next_t = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        next_y = x + (t - 1) / next_t * (x - state.position)
        F = problem.F(next_y)
        ratio = slope_ratio(y, F, next_y - y, F - state.F, step)
        return Advance(x, F, found, _Momentum(next_y, next_t, xi), ratio, evals(problem, 1, 1))


def without_momentum(state: ForwardState) -> ForwardState:
    """The state from which FISTA builds up its momentum anew (O'Donoghue and Candès 2015)."""
    return dataclasses.replace(state, memory=state.memory._replace(t=jnp.ones_like(state.memory.t)))
