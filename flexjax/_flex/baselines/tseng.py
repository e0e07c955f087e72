"""The forward-backward-forward method (Tseng 2000)."""

from ..._flat.candidate import evals
from ..._flat.problem import FlatProblem
from ..._util.arrays import Vector
from ..lyapunov import slope_ratio
from .forward import AbstractForwardMethod, Advance, ForwardState, forward_backward


class Tseng(AbstractForwardMethod):
    """Like `EG`, with one prox a step instead of two. Choose it when the prox is costly.

    Its iterates leave the feasible set, so F must be monotone and Lipschitz outside it
    too. The Lyapunov function can rise under it.

    Args:
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
    """

    def _fresh_memory(self, z: Vector) -> None:
        return None

    def _advance(self, problem: FlatProblem, state: ForwardState) -> Advance:
        z, F, step = state.position, state.F, state.step_size.value
        found, cost = forward_backward(problem, z, F, step)
        new = found.value + step * (F - found.F)
        ratio = slope_ratio(z, F, z - found.value, F - found.F, step)
        return Advance(new, problem.F(new), found, None, ratio, cost + evals(problem, 1, 0))
