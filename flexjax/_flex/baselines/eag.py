"""The extra anchored gradient method with a constant step, EAG-C (Yoon and Ryu 2021)."""

from typing import ClassVar

import jax.numpy as jnp

from ..._flat.candidate import Candidate, evals
from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector
from ..lyapunov import slope_ratio
from .forward import AbstractForwardMethod, Advance, ForwardState


class EAG(AbstractForwardMethod):
    """Extragradient steps pulled towards the start. It takes no prox.

    ‖F‖ falls like 1/k on every monotone problem, the best worst-case rate. It is never
    faster than that, so it does not suit a tight tolerance.

    Args:
        step_size: α. The default is 1/(8L), the longest that the rate is proved for. If L
            is not given it adapts.
    """

    _takes_prox: ClassVar[bool] = False
    _default_step: ClassVar[float] = 1 / 8

    def _fresh_memory(self, z: Vector) -> tuple[Vector, Scalar]:
        return z, jnp.zeros((), z.dtype)

    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance:
        z, step, (start, k) = state.position, state.step_size.value, state.memory
        # An adaptive step size tracks 1/L, of which this method takes an eighth.
        alpha = step * self._default_step if state.step_size.adapts else step
        anchored = z + (start - z) / (k + 2)
        half = anchored - alpha * state.F
        F_half = problem.F(half)
        new = anchored - alpha * F_half
        F = problem.F(new)
        ratio = slope_ratio(z, F, half - z, F_half - state.F, step)
        found = Candidate(new, F, F)
        return Advance(new, F, found, (start, k + 1), ratio, evals(problem, 2, 0))
