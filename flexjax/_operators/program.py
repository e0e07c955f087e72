"""The optimality conditions of a quadratic program."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._util.arrays import Matrix, Vector
from .._util.inputs import is_sparse
from .._util.matrices import Pattern, dense, entries_of, pattern_of, row_squares
from .base import AbstractOperator


class ProgramValue(NamedTuple):
    """The unknown of a `quadratic_program`."""

    z: Any
    multipliers: Any


jax.export.register_namedtuple_serialization(ProgramValue, serialized_name="flexjax.ProgramValue")


class Program(AbstractOperator):
    """F(z, y) = (Pz + q + Aᵀy, −Az). The rows' bounds are in the prox of y."""

    P: Any
    q: Any
    A: Any
    shift: Any  # on the Jacobian's diagonal. It is zero except while looking for a certificate.
    is_affine: ClassVar[bool] = True
    is_program: ClassVar[bool] = True

    @property
    def shapes(self) -> ProgramValue:
        return ProgramValue(*self.A.shape[::-1])

    def __call__(self, point: ProgramValue) -> ProgramValue:
        z, y = point
        own, rows = jnp.split(self.shift, [len(z)])
        return ProgramValue(self.P @ z + y @ self.A + self.q + own * z, rows * y - self.A @ z)

    def offset(self) -> Vector:
        return jnp.pad(self.q, (0, self.A.shape[0]))

    def jacobian(self, z: Vector) -> Matrix:
        A = dense(self.A)
        J = jnp.block([[dense(self.P), A.T], [-A, jnp.zeros((len(A), len(A)), A.dtype)]])
        return J + jnp.diag(self.shift)

    def spread(self, sizes: Vector) -> Vector:
        z, y = jnp.split(sizes, [len(self.q)])
        own = row_squares(self.P, z) + row_squares(self.A, y, 0)
        squares = jnp.concatenate([own, row_squares(self.A, z)])
        return jnp.sqrt(squares + (self.shift * sizes) ** 2)

    def pattern(self) -> Pattern | None:
        if not is_sparse(self.A) or not (P := pattern_of(self.P)) or not (A := pattern_of(self.A)):
            return None
        rows, columns, diagonal = A[0] + len(self.q), A[1], np.arange(len(self.shift))
        return np.r_[P[0], columns, rows, diagonal], np.r_[P[1], rows, columns, diagonal]

    def entries(self) -> Vector:
        A = entries_of(self.A)
        return jnp.concatenate([entries_of(self.P), A, -A, self.shift])
