"""The J-symmetric quasi-Newton method (Asl, Lu and Yang 2024)."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._flat.problem import FlatProblem
from ..._util.arrays import Matrix, Scalar, Vector, divide, norm
from ..._util.layout import Layout
from ..lyapunov import Point
from .base import AbstractDirection, require_dense_fits


class _Estimate(NamedTuple):
    B: Matrix  # of the Jacobian of F
    H: Matrix  # its inverse
    J: Vector  # +1 on x, −1 on y


class JSymmetric(AbstractDirection):
    """Learns the Jacobian of an unconstrained minimax problem, in O(n²) a step.

    z must be a pair (x, y), and there must be no prox. The estimate starts at the
    identity, so it suits an F whose slope is of order one.
    """

    def init(self, problem: FlatProblem, point: Point) -> _Estimate:
        z = problem.layout.unflatten(point.z)
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise ValueError("`JSymmetric` needs z to be a pair: pass `z0=(x0, y0)`.")
        if not problem.is_free:
            raise ValueError("`JSymmetric` takes no `prox`. Use `Anderson` or `Newton`.")
        require_dense_fits("The direction `JSymmetric`", point.z)
        n, dtype = point.z.size, point.z.dtype
        J = jnp.where(jnp.arange(n) < Layout.of(z[0], dtype).size, 1, -1).astype(dtype)
        return _Estimate(jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype), J)

    def propose(
        self, problem: FlatProblem, point: Point, memory: _Estimate
    ) -> tuple[Vector, _Estimate]:
        return -(memory.H @ point.F), memory

    def update(self, memory: _Estimate, old: Point, new: Point, tau: Scalar) -> _Estimate:
        B, H, J = memory
        scale = divide(1, norm(new.z - old.z))
        s = scale * (new.z - old.z)
        e = scale * (new.F - old.F) - B @ s
        # B gains Σ uᵢvᵢᵀ, of rank two, so Woodbury's identity updates H.
        u, v = (e - jnp.vdot(s, J * e) * J * s, J * s), (s, J * e)
        Hu, vH = [H @ x for x in u], [x @ H for x in v]
        (a, b), (c, d) = [[jnp.vdot(x, y) for y in Hu] for x in v]
        determinant = (1 + a) * (1 + d) - b * c
        first = divide((1 + d) * vH[0] - b * vH[1], determinant)
        second = divide((1 + a) * vH[1] - c * vH[0], determinant)
        keep = (determinant != 0).astype(s.dtype)
        B = B + jnp.outer(keep * u[0], v[0]) + jnp.outer(keep * u[1], v[1])
        return _Estimate(B, H - jnp.outer(Hu[0], first) - jnp.outer(Hu[1], second), J)
