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

    def spread(self, sizes: Vector) -> Vector | None:
        """√Σⱼ(Jᵢⱼ sizesⱼ)² for each row i of a constant Jacobian J. None if J is not constant."""
        return None


def _row_squares(matrix: Any, sizes: Vector, axis: int = 1) -> Vector:
    """Σⱼ(matrixᵢⱼ sizesⱼ)² for each row, or with `axis=0` for each column."""
    if not isinstance(matrix, sparse.BCOO):
        return jnp.sum((matrix * jnp.expand_dims(sizes, 1 - axis)) ** 2, axis=axis)
    # A BCOO may be padded with indices that are out of range.
    terms = matrix.data * sizes.at[matrix.indices[:, axis]].get(mode="fill", fill_value=0)
    return jax.ops.segment_sum(terms**2, matrix.indices[:, 1 - axis], matrix.shape[1 - axis])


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

    def spread(self, sizes: Vector) -> Vector:
        return jnp.sqrt(_row_squares(self.M, sizes))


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
        return jnp.sqrt(jnp.concatenate([_row_squares(self.A, y), _row_squares(self.A, x, 0)]))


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
        own = jnp.concatenate([_row_squares(self.P, x), _row_squares(self.Q, y)])
        return jnp.sqrt(own + self.coupling.spread(sizes) ** 2)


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
