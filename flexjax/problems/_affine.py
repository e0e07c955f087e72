"""Affine variational inequalities."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._operator import AbstractOperator
from .._problem import Problem
from .._util.arrays import Matrix, Vector
from .._util.inputs import cast_floats, is_sparse, real_array, stated_dtype
from .._util.matrices import Pattern, dense, entries_of, pattern_of, row_squares


class Affine(AbstractOperator):
    """F(z) = Mz + q."""

    M: Any
    q: Any
    is_affine: ClassVar[bool] = True

    @property
    def shapes(self) -> int:
        return self.M.shape[1]

    @property
    def has_dense_matrix(self) -> bool:
        return not is_sparse(self.M)

    def __call__(self, z: Vector) -> Vector:
        return self.M @ z + self.q

    def offset(self) -> Vector:
        return self.q

    def jacobian(self, z: Vector) -> Matrix:
        return dense(self.M)

    def spread(self, sizes: Vector) -> Vector:
        return jnp.sqrt(row_squares(self.M, sizes))

    def pattern(self) -> Pattern | None:
        return pattern_of(self.M) if is_sparse(self.M) else None

    def entries(self) -> Vector:
        return entries_of(self.M)


def affine(M: Any, q: Any, prox: PyTree = None) -> Problem:
    """The problem with F(z) = Mz + q, which is monotone if M + Mᵀ is positive semidefinite.

    With `NonNegative()` this is a linear complementarity problem. It starts at zero.

    Args:
        M: A square matrix, dense or sparse.
        q: A vector.
        prox: The prox of g.
    """
    dtype = stated_dtype(M, q)
    M, q = real_array(M, "M", ndim=2), real_array(q, "q", ndim=1)
    if M.shape != (len(q), len(q)):
        raise ValueError(
            f"`M` must be square with one row per entry of `q`, but the shapes are "
            f"{M.shape} and {q.shape}."
        )
    M, q = cast_floats((M, q), dtype)
    return Problem(Affine(M, q), prox, start=np.zeros(len(q), dtype))
