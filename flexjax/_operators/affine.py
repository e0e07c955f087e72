"""The operator of a linear complementarity problem."""

from typing import Any, ClassVar

import jax.numpy as jnp

from .._util.arrays import Matrix, Vector
from .._util.inputs import is_sparse
from .._util.layout import Layout
from .._util.matrices import Pattern, dense, entries_of, pattern_of, row_squares
from .base import AbstractOperator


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


class Stacked(Affine):
    """The same, for a z that is any pytree. M acts on its entries, end to end."""

    @property
    def shapes(self) -> Any:
        return None

    def on_vector(self, layout: Layout, z: Vector) -> Vector:
        return self(z)
