"""What the methods without a Lyapunov function share: their state, and how they adapt γ."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._flat.candidate import Candidate, Evals, evals, prox_candidate
from ..._flat.problem import FlatProblem
from ..._util.arrays import Flag, Scalar, Vector, all_finite, select
from ..solver import AbstractSolver, AbstractState


class ForwardState(AbstractState):
    position: Vector
    F: Vector  # at the point where the next step first needs it
    found: Candidate
    memory: PyTree

    def iterate(self) -> Vector:
        return self.position

    def candidate(self, problem: FlatProblem) -> Candidate:
        return self.found

    def can_recover(self) -> Flag:
        return self.step_size.adapts & all_finite(self.F) & all_finite(self.found.value)


class Advance(NamedTuple):
    position: Vector
    F: Vector
    found: Candidate
    memory: PyTree
    ratio: Scalar  # γ times the slope of F over this step
    cost: Evals


class AbstractForwardMethod(AbstractSolver[ForwardState]):
    """Without L, a step that shows γ to be too long is taken back."""

    @abc.abstractmethod
    def _fresh_memory(self, z: Vector) -> PyTree: ...

    @abc.abstractmethod
    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance: ...

    def first_state(self, problem: FlatProblem, z: Vector) -> ForwardState:
        F, step_size, cost = self._start(problem, z)
        if problem.is_free:
            found = Candidate(z, F, F)
        else:
            found, more = forward_backward(problem, z, F, step_size.value)
            cost += more
        return ForwardState(problem.layout, step_size, cost, z, F, found, self._fresh_memory(z))

    def next_state(self, problem: FlatProblem, state: ForwardState) -> ForwardState:
        new = self._advance(problem, state)
        kept = new.position, new.F, new.found, new.memory
        if state.step_size.adapts:
            ratio = lax.stop_gradient(jnp.where(all_finite(new.F), new.ratio, jnp.nan))
            old = state.position, state.F, state.found, state.memory
            kept = select(jnp.asarray(state.step_size.trusts(ratio)), kept, old)
            step_size = state.step_size.observe(ratio)
        else:
            step_size = state.step_size
        return type(state)(state.layout, step_size, state.evals + new.cost, *kept)


def forward_backward(
    problem: FlatProblem, base: Vector, F: Vector, step: Scalar
) -> tuple[Candidate, Evals]:
    """The point prox(base − step F) as a candidate, and the cost."""
    v = base - step * F
    value = problem.prox(v, step)
    return prox_candidate(problem, v, value, problem.F(value), step), evals(problem, 1, 1)
