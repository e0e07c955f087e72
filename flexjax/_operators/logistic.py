"""The operator of logistic regression."""

from typing import Any

import jax
import jax.numpy as jnp

from .._util.arrays import Matrix, Vector
from .._util.inputs import is_sparse
from .base import AbstractOperator


class Logistic(AbstractOperator):
    """F(z) = K sigmoid(Kᵀz), the gradient of Σ log(1 + exp(Kᵀz)).

    K has one column per example, so that both products read it in order.
    """

    K: Any

    @property
    def shapes(self) -> int:
        return self.K.shape[0]

    def __call__(self, z: Vector) -> Vector:
        return self.K @ jax.nn.sigmoid(z @ self.K)

    def jacobian(self, z: Vector) -> Matrix:
        if is_sparse(self.K):
            _, push = jax.linearize(self, z)
            return jax.lax.map(push, jnp.eye(z.size, dtype=z.dtype))
        p = jax.nn.sigmoid(z @ self.K)
        return (self.K * (p * (1 - p))[None, :]) @ self.K.T
