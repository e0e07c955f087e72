"""A dense solve that gives the least-squares solution where the matrix is singular."""

from functools import partial

import jax.numpy as jnp

from .._schedule.branches import unless
from .._schedule.platform import on_finite
from .._util.arrays import Matrix, Scalar, Vector, divide, eps
from .base import AbstractInverse


class LeastSquares(AbstractInverse):
    """The inverse by LU, or the pseudo-inverse by SVD if that cannot be trusted.

    Where equations contradict each other, those with a low `priority` give way.
    """

    inverse: Matrix

    def __init__(self, matrix: Matrix, priority: Vector) -> None:
        # Unit rows keep an equation in small units from being taken for a redundant one.
        weights = divide(1, jnp.max(jnp.abs(matrix), axis=1))
        J = weights[:, None] * matrix
        inverse = jnp.linalg.inv(J)
        pinv = partial(jnp.linalg.pinv, rtol=4 * len(J) ** 0.5 * eps(J))
        by_svd = lambda: on_finite(pinv, priority[:, None] * J) * priority[None]
        is_trusted = _condition(J, inverse) * eps(J) < 1e-2
        self.inverse = unless(is_trusted, inverse, by_svd) * weights[None]

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return b @ self.inverse if transposed else self.inverse @ b


def _condition(J: Matrix, inverse: Matrix) -> Scalar:
    """A bound on the condition number of J in the best units for its rows and columns.

    That number is the spectral radius of |J⁻¹||J| (Bauer 1963). Bad units are no singularity.
    """
    amplify = lambda v: jnp.abs(inverse) @ (jnp.abs(J) @ v)
    v = amplify(jnp.ones(len(J), J.dtype))
    v = amplify(v / jnp.max(v))
    return jnp.max(amplify(v) / v)
