"""The operators of saddle points whose players meet through a matrix."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._jax.sums import products
from .._util.arrays import Matrix, Vector
from .._util.matrices import dense, row_squares
from .base import AbstractOperator


class Bilinear(AbstractOperator):
    """F(x, y) = (Ay + a, −Aᵀx − b): the saddle point of xᵀAy + aᵀx + bᵀy."""

    A: Any
    a: Vector | float = 0.0
    b: Vector | float = 0.0
    is_bilinear: ClassVar[bool] = True

    @property
    def shapes(self) -> tuple[int, int]:
        return tuple(self.A.shape)

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        Ay, xA = products(self.A, *z)
        return Ay + self.a, -xA - self.b

    def jacobian(self, z: Vector) -> Matrix:
        A = dense(self.A)
        m, n = A.shape
        return jnp.block([[jnp.zeros((m, m), A.dtype), A], [-A.T, jnp.zeros((n, n), A.dtype)]])

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        return jnp.sqrt(jnp.concatenate([row_squares(self.A, y), row_squares(self.A, x, 0)]))


class MatrixGame(Bilinear):
    """It remembers what the measures need of the user's game. The offsets bar illegal actions."""

    legal: tuple[Any, Any] | None = None
    sign: int = eqx.field(static=True, default=1)  # that turns A back into the user's matrix


class QuadraticSaddle(AbstractOperator):
    """A bilinear saddle plus the curvature xᵀPx/2 − yᵀQy/2."""

    P: Any
    Q: Any
    coupling: Bilinear

    @property
    def shapes(self) -> tuple[int, int]:
        return self.coupling.shapes

    @property
    def has_constant_jacobian(self) -> bool:
        return True

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        dx, dy = self.coupling(z)
        return dx + self.P @ z[0], dy + self.Q @ z[1]

    def jacobian(self, z: Vector) -> Matrix:
        return self.coupling.jacobian(z) + jax.scipy.linalg.block_diag(self.P, self.Q)

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        own = jnp.concatenate([row_squares(self.P, x), row_squares(self.Q, y)])
        return jnp.sqrt(own + self.coupling.spread(sizes) ** 2)
