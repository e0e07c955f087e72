"""The dense factorisations inside a step.

A small matrix is factorised by a loop of plain operations, which lets a small solve become one
kernel. A large one calls the platform's library bare, since checks would cost
more than the solve.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jax.one_kernel import LARGEST_INLINED, inlined
from .._util.arrays import Matrix, Scalar, Vector, put, repeat, take
from .base import AbstractInverse
from .tableau import Pivot, no_pivot, pivot_at, pivoted

_PANEL = 48  # rows
_LARGEST_UNROLLED = 5  # rows, up to which a few fused kernels beat a loop or a library call


class Positive(AbstractInverse):
    """A symmetric positive definite matrix. It is factorised along with each right-hand side."""

    matrix: Matrix
    inline: bool = eqx.field(static=True)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        if len(b) <= _LARGEST_UNROLLED:
            return _by_unrolled_pivots(self.matrix, b)
        inline = self.inline and len(b) <= LARGEST_INLINED
        return inlined(inline, self.matrix, b, loops=_by_ldl, library=_by_cholesky)


class Inverted(AbstractInverse):
    """The inverse itself, by Gauss and Jordan's pivots. Each solve is then one product."""

    inverse: Matrix
    sign: Scalar  # of the determinant

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return b @ self.inverse if transposed else self.inverse @ b


class LU(AbstractInverse):
    """The factors of a square matrix with partial pivoting, from the platform's library."""

    factors: Matrix  # L below the diagonal, U on and above it
    order: Int[Array, " n"]  # the row of the matrix that each row of the factors came from

    @property
    def sign(self) -> Scalar:
        return _with_parity(jnp.prod(jnp.sign(jnp.diagonal(self.factors))), self.order)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        if transposed:
            return jax.linear_transpose(self.solve, b)(b)[0]
        triangular = partial(lax.linalg.triangular_solve, self.factors, left_side=True)
        x = triangular(b[self.order, None], lower=True, unit_diagonal=True)
        return triangular(x, lower=False)[:, 0]


def factorise(matrix: Matrix, largest_inlined: int = LARGEST_INLINED) -> Inverted | LU:
    """With partial pivoting."""
    if len(matrix) > largest_inlined:
        return _by_library(matrix)
    # On a GPU each pivot would be several kernels. A TPU's library has no float64.
    return lax.platform_dependent(matrix, cpu=_by_pivots, tpu=_by_pivots, default=_by_inverting)


def blank_dense(size: int, dtype: np.dtype) -> Inverted | LU:
    """Zeros in the shape of a factor."""
    square = jnp.zeros((size, size), dtype)
    if size > LARGEST_INLINED:
        return LU(square, jnp.zeros(size, jnp.int32))
    return Inverted(square, jnp.zeros((), dtype))


def _by_library(matrix: Matrix) -> LU:
    return LU(*lax.linalg.lu(matrix)[::2])


def _by_inverting(matrix: Matrix) -> Inverted:
    factor, identity = _by_library(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return Inverted(jax.vmap(factor.solve, 1, 1)(identity), factor.sign)


def _by_pivots(matrix: Matrix) -> Inverted:
    places = np.arange(len(matrix), dtype=np.int32)

    def sweep(k: Array, done: tuple) -> tuple:
        tableau, pending, turns, sign = done
        tableau = pivoted(tableau, pending)
        column = take(tableau, k, 1)
        i = lax.argmax(jnp.where(turns < 0, jnp.abs(column), -1), 0, jnp.int32)
        turns, sign = jnp.where(places == i, k, turns), sign * jnp.sign(take(column, i))
        return tableau, pivot_at(tableau, column, i, k), turns, sign

    start = (
        matrix,
        no_pivot(matrix),
        jnp.full(len(matrix), -1, jnp.int32),
        jnp.ones((), matrix.dtype),
    )
    tableau, last, turns, sign = repeat(len(matrix), sweep, start)
    # Row i now gives the unknown turns[i], and that column takes the right-hand side's entry i.
    rows = lax.argmax(turns[None] == places[:, None], 1, jnp.int32)
    return Inverted(pivoted(tableau, last)[rows][:, turns], _with_parity(sign, turns))


def definite_inverse(matrix: Matrix) -> Matrix:
    """The inverse of a matrix whose symmetric part is positive definite. It needs no pivoting."""
    if len(matrix) > LARGEST_INLINED:
        return jnp.linalg.inv(matrix)

    def sweep(k: Array, done: tuple[Matrix, Pivot]) -> tuple[Matrix, Pivot]:
        tableau = pivoted(*done)
        return tableau, pivot_at(tableau, take(tableau, k, 1), k, k)

    return pivoted(*repeat(len(matrix), sweep, (matrix, no_pivot(matrix))))


def diagonal_pivots(matrix: Matrix) -> Vector:
    """The pivots of Gaussian elimination in the given order, whose signs are the inertia.

    A few rows and columns are eliminated among themselves, and then update the rest in one product.
    """
    size = len(matrix)
    count = -(-size // _PANEL)
    if count == 1:

        def step(matrix: Matrix, k: Array) -> tuple[Matrix, Scalar]:
            row = take(matrix, k)
            return matrix - take(matrix, k, 1)[:, None] * (row / take(row, k))[None], take(row, k)

        return lax.scan(step, matrix, jnp.arange(size, dtype=jnp.int32))[1]
    width = -(-size // count)
    places = jnp.arange(count * width, dtype=jnp.int32)
    matrix = jnp.pad(matrix, (0, places.size - size)) + jnp.diag(places >= size).astype(
        matrix.dtype
    )

    def panel(matrix: Matrix, first: Array) -> tuple[Matrix, Vector]:
        def eliminate(strips: tuple[Matrix, Matrix], k: Array) -> tuple[tuple, tuple]:
            rows, columns = strips
            row, is_later = take(rows, k), places > first + k
            pivot = take(row, first + k)
            row, column = (
                jnp.where(is_later, row, 0),
                jnp.where(is_later, take(columns, k), 0) / pivot,
            )
            own = lambda x: lax.dynamic_slice_in_dim(x, first, width)[:, None]
            rest = rows - own(column) * row[None], columns - own(row) * column[None]
            return rest, (pivot, row, column)

        strip = lambda x: lax.dynamic_slice_in_dim(x, first, width)
        strips = strip(matrix), strip(matrix.T)
        pivots, rows, columns = lax.scan(eliminate, strips, places[:width])[1]
        return matrix - columns.T @ rows, pivots

    return lax.scan(panel, matrix, places[::width])[1].ravel()[:size]


def _with_parity(sign: Scalar, order: Int[Array, " n"]) -> Scalar:
    places = np.arange(len(order))
    swaps = jnp.sum((places[:, None] < places[None]) & (order[:, None] > order[None]))
    return jnp.where(swaps % 2 == 0, sign, -sign)


def _by_unrolled_pivots(matrix: Matrix, b: Vector) -> Vector:
    system, places = jnp.concatenate([matrix, b[:, None]], axis=1), np.arange(len(b))[:, None]
    for k in range(len(b)):
        row = system[k] / jnp.where(system[k, k] > 0, system[k, k], jnp.nan)
        system = jnp.where(places == k, row[None], system - system[:, k, None] * row[None])
    return system[:, -1]


def _by_cholesky(matrix: Matrix, b: Vector) -> Vector:
    return jsl.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), b)


def _by_ldl(matrix: Matrix, b: Vector) -> Vector:
    """Cholesky's method without the roots, one row of the upper factor at a time."""
    system = _augment(matrix, b)

    def eliminate(k: Array, done: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        upper, inverses = done
        row = take(system, k) - (take(upper, k, 1) * inverses) @ upper
        pivot = take(row, k)
        return put(upper, row, k), put(inverses, jnp.where(pivot > 0, 1 / pivot, jnp.nan), k)

    upper, inverses = repeat(len(b), eliminate, (jnp.zeros_like(system), jnp.zeros_like(b)))
    return _substitute(upper, inverses, upper[:, len(b)])


def _augment(matrix: Matrix, b: Vector) -> Matrix:
    """[matrix, b], with zeros up to a width that fills the CPU's vector registers."""
    padding = jnp.zeros((len(b), -(len(b) + 1) % 4), b.dtype)
    return jnp.concatenate([matrix, b[:, None], padding], axis=1)


def _substitute(upper: Matrix, inverses: Vector, b: Vector) -> Vector:
    """Solve an upper triangular system, given the inverses of its diagonal."""
    n = len(inverses)

    def settle(count: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        (x, rest), k = pair, n - 1 - count
        entry = take(rest, k) * take(inverses, k)
        return put(x, entry, k), rest - entry * take(upper, k, 1)

    return repeat(n, settle, (jnp.zeros_like(inverses), b))[0]
