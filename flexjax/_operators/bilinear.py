"""The operators of saddle points whose players meet through a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import sparse

from .._util.arrays import Matrix, Vector
from .._util.matrices import dense, row_squares
from .base import AbstractOperator

# Up to this size XLA fuses a sum of products with its neighbours, which it never does a `dot`.
_LARGEST_FUSED = 32


class Bilinear(AbstractOperator):
    """F(x, y) = (Ay + a, −Aᵀx − b): the saddle point of xᵀAy + aᵀx + bᵀy."""

    A: Any
    a: Vector | float = 0.0
    b: Vector | float = 0.0

    @property
    def shapes(self) -> tuple[int, int]:
        return tuple(self.A.shape)

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        x, y = z
        if not isinstance(self.A, sparse.BCOO) and max(self.A.shape) <= _LARGEST_FUSED:
            Ay, xA = jnp.sum(self.A * y[None], axis=1), jnp.sum(self.A * x[:, None], axis=0)
            return Ay + self.a, -xA - self.b
        # `A.T @ x` can make XLA build the transpose on every step.
        return self.A @ y + self.a, -(x @ self.A) - self.b

    def jacobian(self, z: Vector) -> Matrix:
        A = dense(self.A)
        m, n = A.shape
        return jnp.block([[jnp.zeros((m, m), A.dtype), A], [-A.T, jnp.zeros((n, n), A.dtype)]])

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        return jnp.sqrt(jnp.concatenate([row_squares(self.A, y), row_squares(self.A, x, 0)]))


class QuadraticSaddle(AbstractOperator):
    """A bilinear saddle plus the curvature xᵀPx/2 − yᵀQy/2."""

    P: Any
    Q: Any
    coupling: Bilinear

    @property
    def shapes(self) -> tuple[int, int]:
        return self.coupling.shapes

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        dx, dy = self.coupling(z)
        return dx + self.P @ z[0], dy + self.Q @ z[1]

    def jacobian(self, z: Vector) -> Matrix:
        return self.coupling.jacobian(z) + jax.scipy.linalg.block_diag(self.P, self.Q)

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        own = jnp.concatenate([row_squares(self.P, x), row_squares(self.Q, y)])
        return jnp.sqrt(own + self.coupling.spread(sizes) ** 2)
