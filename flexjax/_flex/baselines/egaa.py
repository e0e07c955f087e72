"""Extragradient with one step of Anderson acceleration (Qu, Bian and Chen 2024)."""

import jax.numpy as jnp

from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, divide, norm, square_norm
from ..lyapunov import Point, extragradient
from ..point_method import AbstractPointMethod, Move, PointState, ratio_at

# The safeguards, with the values that the method's authors use.
_RADIUS, _DECAY, _LARGEST_WEIGHT = 30, 0.6, 5000


class EGAA(AbstractPointMethod):
    """Mixes z with its extragradient step when a fixed safeguard allows it.

    A step costs the same as one of `EG`. Choose it as a baseline: its safeguard depends on
    the units of z, and `ProxFLEX(Anderson())` remembers more.

    Args:
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
    """

    def _fresh_memory(self, problem: FlatProblem, point: Point) -> Scalar:
        return jnp.ones_like(point.step_size)

    def _move(self, problem: FlatProblem, state: PointState) -> Move:
        z, count = state.point.z, state.memory
        w = extragradient(problem, state.point)[0].w
        u, v = state.point.z_bar - z, w - z
        weight = divide(jnp.vdot(v, v - u), square_norm(v - u))
        short = norm(v) < jnp.minimum(norm(u), _RADIUS * count**-_DECAY)
        mix = short & (jnp.abs(weight) <= _LARGEST_WEIGHT)
        point, cost = self._visit_if_trusted(problem, state, w - jnp.where(mix, weight, 0) * v)
        return Move(point, state.tau, jnp.where(mix, count + 1, count), ratio_at(point), cost)
