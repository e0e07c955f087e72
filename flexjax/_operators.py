"""Operators whose structure the solvers can use."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import sparse
from jaxtyping import PyTree

from ._arrays import Matrix, Vector

# Up to this size XLA fuses a sum of products with its neighbours, which it never does a `dot`.
_LARGEST_FUSED = 32


def dense(matrix: Any) -> Matrix:
    return matrix.todense() if isinstance(matrix, sparse.BCOO) else jnp.asarray(matrix)


class AbstractOperator(eqx.Module):
    """An F made of arrays alone, which knows its own Jacobian."""

    @property
    @abc.abstractmethod
    def shapes(self) -> PyTree:
        """The structure of z, with the length of each vector as its leaves."""

    @abc.abstractmethod
    def __call__(self, z: Any) -> PyTree: ...

    @abc.abstractmethod
    def jacobian(self, z: Vector) -> Matrix:
        """The dense Jacobian, in flat coordinates."""


class Affine(AbstractOperator):
    """F(z) = Mz + q."""

    M: Any
    q: Any

    @property
    def shapes(self) -> int:
        return self.M.shape[1]

    def __call__(self, z: Vector) -> Vector:
        return self.M @ z + self.q

    def jacobian(self, z: Vector) -> Matrix:
        return dense(self.M)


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

    def centred(self, x_total: Any, y_total: Any) -> "Bilinear":
        """The same game for strategies of fixed sums, without offsets in the payoffs.

        F changes only by constants that no simplex feels, but its norm can fall by far.
        """
        if isinstance(self.A, sparse.BCOO):
            return self
        A = self.A - jnp.mean(self.A)
        rows, columns = jnp.mean(A, axis=1), jnp.mean(A, axis=0)
        A = A - rows[:, None] - columns[None, :]
        return Bilinear(A, self.a + y_total * rows, self.b + x_total * columns)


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


class Logistic(AbstractOperator):
    """F(z) = K sigmoid(Kᵀz), the gradient of Σ log(1 + exp(Kᵀz)).

    K has one column per example, which is the faster layout for XLA on a CPU.
    """

    K: Any

    @property
    def shapes(self) -> int:
        return self.K.shape[0]

    def __call__(self, z: Vector) -> Vector:
        return self.K @ jax.nn.sigmoid(z @ self.K)

    def jacobian(self, z: Vector) -> Matrix:
        if isinstance(self.K, sparse.BCOO):
            _, push = jax.linearize(self, z)
            return jax.lax.map(push, jnp.eye(z.size, dtype=z.dtype))
        p = jax.nn.sigmoid(z @ self.K)
        return (self.K * (p * (1 - p))[None, :]) @ self.K.T
