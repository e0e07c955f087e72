"""The dense factorisations inside a step.

With `inline` they are loops of plain operations, so that a small solve can become one kernel.
Otherwise they call the platform's library bare, since checks would cost more than the solve.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._schedule.one_kernel import LARGEST_INLINED, inlined
from .._util.arrays import Matrix, Vector, repeat
from .base import AbstractInverse

_take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Positive(AbstractInverse):
    """A symmetric positive definite matrix. It is factorised along with each right-hand side."""

    matrix: Matrix
    inline: bool = eqx.field(static=True)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        inline = self.inline and len(b) <= LARGEST_INLINED
        return inlined(inline, self.matrix, b, loops=_by_ldl, library=_by_cholesky)


class LU(AbstractInverse):
    """The factors of a square matrix, with partial pivoting."""

    factors: Matrix  # L below the diagonal, U on and above it
    order: Int[Array, " n"]  # the row of the matrix that each row of the factors came from
    inline: bool = eqx.field(static=True)

    def __init__(
        self, matrix: Matrix, inline: bool, largest_inlined: int = LARGEST_INLINED
    ) -> None:
        inline = inline and len(matrix) <= largest_inlined
        library = lambda matrix: tuple(lax.linalg.lu(matrix)[::2])
        found = inlined(inline, matrix, loops=_by_crout, library=library)
        (self.factors, self.order), self.inline = found, inline

    @property
    def sign(self) -> Array:
        """Of the determinant."""
        places = np.arange(len(self.order))
        swaps = jnp.sum((places[:, None] < places[None]) & (self.order[:, None] > self.order[None]))
        sign = jnp.prod(jnp.sign(jnp.diagonal(self.factors)))
        return jnp.where(swaps % 2 == 0, sign, -sign)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Without `transposed`, b may also be a matrix with a right-hand side in each row."""
        if transposed:
            pull = jax.linear_transpose(
                lambda b: _by_triangles(self.factors, b[None, self.order]), b
            )
            return pull(b[None])[0]
        rows = jnp.atleast_2d(b)[:, self.order]
        loops = lambda factors, rows: lax.map(partial(_by_loops, factors), rows)
        x = inlined(self.inline, self.factors, rows, loops=loops, library=_by_triangles)
        return x.reshape(b.shape)


def _by_triangles(factors: Matrix, rows: Matrix) -> Matrix:
    triangular = partial(lax.linalg.triangular_solve, factors, left_side=True)
    return triangular(triangular(rows.T, lower=True, unit_diagonal=True), lower=False).T


def _by_loops(factors: Matrix, b: Vector) -> Vector:
    places = np.arange(len(b), dtype=np.int32)
    forward = lambda k, b: b - jnp.where(places > k, _take(b, k) * _take(factors, k, 1), 0)
    diagonal = jnp.sum(jnp.where(places[:, None] == places[None], factors, 0), axis=1)
    return _substitute(factors, 1 / diagonal, repeat(len(b), forward, b))


def _by_cholesky(matrix: Matrix, b: Vector) -> Vector:
    return jsl.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), b)


def _by_ldl(matrix: Matrix, b: Vector) -> Vector:
    """Cholesky's method without the roots, one row of the upper factor at a time."""
    system = _augment(matrix, b)

    def eliminate(k: Array, done: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        upper, inverses = done
        row = _take(system, k) - (_take(upper, k, 1) * inverses) @ upper
        pivot = _take(row, k)
        return _put(upper, row, k), _put(inverses, jnp.where(pivot > 0, 1 / pivot, jnp.nan), k)

    upper, inverses = repeat(len(b), eliminate, (jnp.zeros_like(system), jnp.zeros_like(b)))
    return _substitute(upper, inverses, upper[:, len(b)])


def _by_crout(matrix: Matrix) -> tuple[Matrix, Int[Array, " n"]]:
    """Elimination with partial pivoting, in Crout's order. Rows are marked, not swapped."""
    rows = np.arange(len(matrix), dtype=np.int32)

    def eliminate(k: Array, done: tuple[Array, ...]) -> tuple[Array, ...]:
        upper, lower, order, unused = done
        column = jnp.where(unused, _take(matrix, k, 1) - _take(upper, k, 1) @ lower, 0)
        i = lax.argmax(jnp.abs(column), 0, jnp.int32)
        row = _take(matrix, i) - _take(lower, i, 1) @ upper
        lower = _put(lower, column / _take(column, i), k)
        return _put(upper, row, k), lower, _put(order, i, k), unused & (rows != i)

    blank = jnp.zeros_like(matrix)
    start = blank, blank, jnp.zeros(len(matrix), jnp.int32), jnp.ones(len(matrix), bool)
    upper, lower, order, _ = repeat(len(matrix), eliminate, start)
    return jnp.where(rows[:, None] > rows[None], lower.T[order], upper), order


def _augment(matrix: Matrix, b: Vector) -> Matrix:
    """[matrix, b], with zeros up to a width that fills the CPU's vector registers."""
    padding = jnp.zeros((len(b), -(len(b) + 1) % 4), b.dtype)
    return jnp.concatenate([matrix, b[:, None], padding], axis=1)


def _substitute(upper: Matrix, inverses: Vector, b: Vector) -> Vector:
    """Solve an upper triangular system, given the inverses of its diagonal."""
    n = len(inverses)

    def settle(count: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        (x, rest), k = pair, n - 1 - count
        entry = _take(rest, k) * _take(inverses, k)
        return _put(x, entry, k), rest - entry * _take(upper, k, 1)

    return repeat(n, settle, (jnp.zeros_like(inverses), b))[0]
