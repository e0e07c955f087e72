"""Broyden's good method (1965), with Powell's damping (1970)."""

import jax.numpy as jnp

from ..._flat.problem import FlatProblem
from ..._util.arrays import Matrix, Scalar, Vector, divide, square_norm
from ..lyapunov import Point
from .base import AbstractDirection, require_dense_fits

_DAMPING_THRESHOLD = 0.2


class Broyden(AbstractDirection):
    """Learns a dense inverse Jacobian from the steps, in O(n²) and with no derivative.

    Choose it for a small problem whose F cannot be differentiated or is very costly.
    """

    def init(self, problem: FlatProblem, point: Point) -> Matrix:
        require_dense_fits("The direction `Broyden`", point.z)
        return jnp.eye(point.z.size, dtype=point.z.dtype)

    def propose(self, problem: FlatProblem, point: Point, memory: Matrix) -> tuple[Vector, Matrix]:
        return -memory @ point.r, memory

    def update(self, memory: Matrix, old: Point, new: Point, tau: Scalar) -> Matrix:
        H, s = memory, new.z - old.z
        Hy = H @ (new.r - old.r)
        # Damping keeps this alignment away from zero, and so H invertible.
        alignment = divide(jnp.vdot(Hy, s), square_norm(s), 1.0)
        target = jnp.where(alignment < 0, -_DAMPING_THRESHOLD, _DAMPING_THRESHOLD)
        weak = jnp.abs(alignment) < _DAMPING_THRESHOLD
        theta = jnp.where(weak, divide(1 - target, 1 - alignment), 1)
        damped = (1 - theta) * s + theta * Hy
        return H + jnp.outer(divide(s - damped, jnp.vdot(s, damped)), s @ H)
