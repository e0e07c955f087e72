"""The dense linear solves inside a step.

With `inline`, the CPU uses loops of plain operations, so that a small solve can become one
kernel. Otherwise these call the platform's library bare: Lineax's checks cost more than
the solve. A singular matrix gives a result that is not finite.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._util.arrays import Matrix, Vector

T = TypeVar("T")

_take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def solve_positive(matrix: Matrix, b: Vector, inline: bool) -> Vector:
    """For a symmetric positive definite matrix."""
    if inline:
        return lax.platform_dependent(matrix, b, cpu=_by_ldl, default=_by_cholesky)
    return _by_cholesky(matrix, b)


def solve_general(matrix: Matrix, b: Vector, inline: bool) -> Vector:
    return LU.of(matrix, inline).solve(b)


class LU(eqx.Module):
    """The factors of a square matrix, with partial pivoting."""

    factors: Matrix  # L below the diagonal, U on and above it
    order: Int[Array, " n"]  # the row of the matrix that each row of the factors came from
    inline: bool = eqx.field(static=True)

    @staticmethod
    def of(matrix: Matrix, inline: bool) -> "LU":
        by_library = lambda matrix: tuple(lax.linalg.lu(matrix)[::2])
        if inline:
            factors, order = lax.platform_dependent(matrix, cpu=_by_crout, default=by_library)
        else:
            factors, order = by_library(matrix)
        return LU(factors, order, inline)

    def solve(self, b: Array) -> Array:
        """The solution for a vector b, or for each row of a matrix b."""
        rows = jnp.atleast_2d(b)[:, self.order]
        if self.inline:
            in_turn = lambda factors, rows: lax.map(partial(_by_loops, factors), rows)
            x = lax.platform_dependent(self.factors, rows, cpu=in_turn, default=_by_triangles)
        else:
            x = _by_triangles(self.factors, rows)
        return x.reshape(b.shape)


def _by_triangles(factors: Matrix, rows: Matrix) -> Matrix:
    triangular = partial(lax.linalg.triangular_solve, factors, left_side=True)
    return triangular(triangular(rows.T, lower=True, unit_diagonal=True), lower=False).T


def _by_loops(factors: Matrix, b: Vector) -> Vector:
    places = np.arange(len(b), dtype=np.int32)
    forward = lambda k, b: b - jnp.where(places > k, _take(b, k) * _take(factors, k, 1), 0)
    diagonal = jnp.sum(jnp.where(places[:, None] == places[None], factors, 0), axis=1)
    return _substitute(factors, 1 / diagonal, _repeat(len(b), forward, b))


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

    upper, inverses = _repeat(len(b), eliminate, (jnp.zeros_like(system), jnp.zeros_like(b)))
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
    upper, lower, order, _ = _repeat(len(matrix), eliminate, start)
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

    return _repeat(n, settle, (jnp.zeros_like(inverses), b))[0]


def _repeat(count: int, body: Callable[[Array, T], T], start: T) -> T:
    return lax.fori_loop(np.int32(0), np.int32(count), body, start)
