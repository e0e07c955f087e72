"""The dense linear solves inside a step.

With `inline`, the CPU uses loops of plain operations, so that a small solve can become one
kernel. Otherwise these call the platform's library bare: Lineax's checks cost more than
the solve. A singular matrix gives a result that is not finite.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array

from ._arrays import Matrix, Vector

T = TypeVar("T")

_take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def solve_positive(matrix: Matrix, b: Vector, inline: bool) -> Vector:
    """For a symmetric positive definite matrix."""
    if inline:
        return lax.platform_dependent(matrix, b, cpu=_by_ldl, default=_by_cholesky)
    return _by_cholesky(matrix, b)


def solve_general(matrix: Matrix, b: Vector, inline: bool) -> Vector:
    if inline:
        return lax.platform_dependent(matrix, b, cpu=_by_crout, default=jnp.linalg.solve)
    return jnp.linalg.solve(matrix, b)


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

    return _substitute(*_repeat(len(b), eliminate, (jnp.zeros_like(system), jnp.zeros_like(b))))


def _by_crout(matrix: Matrix, b: Vector) -> Vector:
    """Elimination with partial pivoting, in Crout's order. Rows are marked, not swapped."""
    system, rows = _augment(matrix, b), np.arange(len(b), dtype=np.int32)

    def eliminate(k: Array, done: tuple[Array, ...]) -> tuple[Array, ...]:
        upper, inverses, lower, unused = done
        column = jnp.where(unused, _take(matrix, k, 1) - _take(upper, k, 1) @ lower, 0)
        i = lax.argmax(jnp.abs(column), 0, jnp.int32)
        row, inverse = _take(system, i) - _take(lower, i, 1) @ upper, 1 / _take(column, i)
        lower = _put(lower, column * inverse, k)
        return _put(upper, row, k), _put(inverses, inverse, k), lower, unused & (rows != i)

    start = *map(jnp.zeros_like, (system, b, matrix)), jnp.ones(len(b), bool)
    return _substitute(*_repeat(len(b), eliminate, start)[:2])


def _augment(matrix: Matrix, b: Vector) -> Matrix:
    """[matrix, b], with zeros up to a width that fills the CPU's vector registers."""
    padding = jnp.zeros((len(b), -(len(b) + 1) % 4), b.dtype)
    return jnp.concatenate([matrix, b[:, None], padding], axis=1)


def _substitute(upper: Matrix, inverses: Vector) -> Vector:
    """Solve an augmented triangular system, given the inverses of its diagonal."""
    n = len(inverses)

    def settle(count: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        (x, rest), k = pair, n - 1 - count
        entry = _take(rest, k) * _take(inverses, k)
        return _put(x, entry, k), rest - entry * _take(upper, k, 1)

    return _repeat(n, settle, (jnp.zeros_like(inverses), upper[:, n]))[0]


def _repeat(count: int, body: Callable[[Array, T], T], start: T) -> T:
    return lax.fori_loop(np.int32(0), np.int32(count), body, start)
