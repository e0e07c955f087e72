"""The extragradient method (Korpelevich 1976)."""

from .._flat.problem import FlatProblem
from .lyapunov import extragradient
from .point_method import AbstractPointMethod, Move, PointState, ratio_at


class EG(AbstractPointMethod):
    """The extragradient method: two evaluations of F and two proxes a step.

    It converges on every monotone Lipschitz problem that has a solution, often slowly.
    Choose it as a baseline, or for a few unrolled steps.

    Args:
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
    """

    def _move(self, problem: FlatProblem, state: PointState) -> Move:
        w = extragradient(problem, state.point)[0].w
        point, cost = self._visit_if_trusted(problem, state, w)
        return Move(point, state.tau, None, ratio_at(point), cost)
