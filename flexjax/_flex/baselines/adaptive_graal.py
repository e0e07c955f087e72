"""The adaptive golden ratio algorithm (Malitsky 2020; Alacaoglu, Böhm and Malitsky 2023)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._flat.candidate import Evals, evals
from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector, divide, square_norm
from ..step_size import StepSize
from .forward import AbstractForwardMethod, Advance, ForwardState, forward_backward

_PHI = (3 + 5**0.5) / 4
_GROWTH = 1 / _PHI + 1 / _PHI**2
_FIRST_STEP, _LONGEST_STEP = 0.1, 1e10


class _Memory(NamedTuple):
    average: Vector
    theta: Scalar
    next_step: Scalar


class AdaptiveGRAAL(AbstractForwardMethod):
    """`GRAAL` with a step that follows the local slope of F. It ignores `lipschitz`.

    Choose it when F is only locally Lipschitz and one evaluation a step is all you can pay.

    Args:
        step_size: The first step, by default 0.1.
    """

    _longest_step: ClassVar[float] = float("inf")

    def _first_step(self, problem: FlatProblem, z: Vector, F: Vector) -> tuple[StepSize, Evals]:
        first = jnp.asarray(_FIRST_STEP if self.step_size is None else self.step_size, z.dtype)
        return StepSize(first, jnp.zeros_like(first)), evals(problem, 0, 0)

    def _fresh_memory(self, z: Vector) -> _Memory:
        return _Memory(z, jnp.asarray(_PHI, z.dtype), jnp.zeros((), z.dtype))

    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance:
        z, step, (average, theta, _) = (state.position, state.step_size.value, state.memory)
        average = ((_PHI - 1) * z + average) / _PHI
        found, cost = forward_backward(problem, average, state.F, step)
        moved, changed = (square_norm(found.value - z), square_norm(step * (found.F - state.F)))
        growth = jnp.minimum(_GROWTH, divide(_PHI * theta * moved, 4 * changed, _GROWTH))
        # Near a solution this quotient is 0/0, and its derivative is noise.
        next_step = lax.stop_gradient(jnp.minimum(growth * step, _LONGEST_STEP))
        memory = _Memory(average, _PHI * next_step / step, next_step)
        return Advance(found.value, found.F, found, memory, jnp.zeros_like(step), cost)

    def next_state(self, problem: FlatProblem, state: ForwardState) -> ForwardState:
        state = super().next_state(problem, state)
        step_size = StepSize(state.memory.next_step, state.step_size.bound)
        return dataclasses.replace(state, step_size=step_size)
