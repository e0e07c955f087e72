"""Convex quadratic and linear programs."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._operator import AbstractOperator
from .._problem import Problem
from .._util.arrays import Matrix, Vector
from .._util.inputs import (
    cast_floats,
    is_concrete,
    is_sparse,
    real_array,
    require,
    stated_dtype,
    summed,
)
from .._util.matrices import (
    Pattern,
    as_sparse,
    dense,
    entries_of,
    from_blocks,
    from_entries,
    pattern_of,
    row_squares,
    transposed,
)
from ..prox._separable import RowMultipliers, is_box
from ._convexity import is_convex, require_convex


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


def quadratic_program(
    P: Any, q: Any, A: Any = None, lower: Any = None, upper: Any = None, prox: PyTree = None
) -> Problem:
    """Minimise ½zᵀPz + qᵀz + g(z), subject to lower ≤ Az ≤ upper. It starts at zero.

    The value has `.z` and `.multipliers`, with 0 ∈ Pz + q + Aᵀ`.multipliers` + ∂g(z). So a
    multiplier is positive at its upper bound and negative at its lower one, as in OSQP. The
    status can also be `INFEASIBLE` or `UNBOUNDED`.

    Args:
        P: A whole positive semidefinite matrix, dense or sparse. `None` gives a linear program.
        q: A vector.
        A: A matrix with a row for each constraint, dense or sparse.
        lower: A number, or one for each row. It may be `-inf`; `None` means the same.
        upper: Likewise. Where it equals `lower`, the row is an equation.
        prox: The prox of g. Give bounds on z itself here, as `prox.Box`: they then hold exactly.
    """
    if A is None and not (lower is None and upper is None):
        raise ValueError("`lower` and `upper` bound the rows of `A`. To bound z, use `prox=Box()`.")
    dtype = stated_dtype(P, q, A)
    q = real_array(q, "q", ndim=1)
    n, has_sparse, is_linear = len(q), is_sparse(P) or is_sparse(A), P is None
    P, A = (
        _zeros((rows, n), dtype, has_sparse) if x is None else real_array(x, name, 2, empty=True)
        for x, name, rows in ((P, "P", n), (A, "A", 0))
    )
    if P.shape != (n, n) or A.shape[1] != n:
        raise ValueError(
            f"`q` has {n} entries, so `P` must be {n} × {n} and `A` have {n} columns, but their "
            f"shapes are {P.shape} and {A.shape}."
        )
    P, q, A = cast_floats((P, q, A), dtype)
    lower = _bound(-np.inf if lower is None else lower, "lower", A.shape[0], dtype)
    upper = _bound(np.inf if upper is None else upper, "upper", A.shape[0], dtype)
    message = "The bounds of a row cross: `lower` must not exceed `upper`, and neither may be NaN."
    require(is_box, lower, upper, message=message)

    if all(map(is_concrete, jax.tree.leaves(P))):
        require_convex(P)
    elif not is_sparse(P):
        # Adding the NaN, unlike selecting it, lets the failure's derivative reach q.
        q = q + jnp.where(is_convex(jax.lax.stop_gradient(P)), 0, jnp.nan)
    if not is_linear:  # Left alone, the zeros can be seen even under `jit`.
        half = transposed(P, 0.5)
        P = from_blocks([(half, 0, 0), (transposed(half), 0, 0)], (n, n))
        P = summed(P) if is_sparse(P) else P
    P, A = (as_sparse(x) if has_sparse else x for x in (P, A))
    start = ProgramValue(np.zeros(n, dtype), np.zeros(A.shape[0], dtype))
    F = Program(P, q, A, np.concatenate(start))
    return Problem(F, ProgramValue(prox, RowMultipliers(lower, upper)), start=start)


def _zeros(shape: tuple[int, int], dtype: np.dtype, sparse: bool) -> Any:
    return from_entries(np.zeros(0, dtype), [], [], shape) if sparse else np.zeros(shape, dtype)


def _bound(value: Any, name: str, rows: int, dtype: np.dtype) -> Any:
    value = real_array(value, name, empty=True)
    if value.shape not in ((), (rows,)):
        raise ValueError(
            f"`{name}` must be a number, or one for each of the {rows} rows of `A`, but has shape "
            f"{value.shape}."
        )
    with np.errstate(over="ignore"):  # A bound too large for float32 is rightly infinite.
        return cast_floats(value, dtype)
