"""The golden ratio algorithm (Malitsky 2020), with φ = 2 (Alacaoglu, Böhm, Malitsky 2023)."""

from typing import ClassVar

from ..._flat.problem import FlatProblem
from ..._util.arrays import Vector
from ..lyapunov import slope_ratio
from .forward import AbstractForwardMethod, Advance, ForwardState, forward_backward

_PHI = 2


class GRAAL(AbstractForwardMethod):
    """Steps from a running average of the iterates, with one F and one prox a step.

    Choose it as a baseline. It takes about twice the steps of `EG`, at half the cost each.

    Args:
        step_size: α, below 1/L. By default 0.999/L, or adaptive if L is not given.
    """

    _default_step: ClassVar[float] = 0.999

    def _fresh_memory(self, z: Vector) -> Vector:
        return z

    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance:
        z, step = state.position, state.step_size.value
        average = ((_PHI - 1) * z + state.memory) / _PHI
        found, cost = forward_backward(problem, average, state.F, step)
        ratio = slope_ratio(z, state.F, found.value - z, found.F - state.F, step)
        return Advance(found.value, found.F, found, average, ratio, cost)
