"""Whether rows that look redundant are so, or only nearly.

A combination of nearly dependent rows is a short row, and that is a constraint of its own. A point
that is far from meeting it has only a tiny error. Other active constraints can also cancel it, as
at a vertex, so a factor of them all cannot show it. We therefore look at these rows alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._linalg.sparse import Sparse
from ..._util.arrays import Count, Flag, Matrix, Scalar, Vector, divide, norm

_LEAST_WEIGHT = 1e-3  # beside the largest. Rows with less only cancel what the others leave.
_MOST_STEPS = 16


class _DependenceSearch(NamedTuple):
    remainder: Vector
    direction: Vector
    slope: Scalar  # the length of the rows times the last remainder
    steps: Count
    is_found: Flag
    is_over: Flag


def near_dependence(A: Matrix | Sparse, weights: Vector, data_eps: float) -> Vector:
    """For each row, how far a unit of its violation can move the solution along such a short row.

    A's rows are of about unit length, and `weights` guess the combination. The result is zero if
    the rows with large weights are dependent to within their rounding, or far from dependent.
    """
    weights = divide(weights, jnp.max(jnp.abs(weights)))
    takes_part = jnp.abs(weights) > _LEAST_WEIGHT
    weights, columns = jnp.where(takes_part, weights, 0), jnp.zeros(A.shape[1], weights.dtype)
    combined = lambda rows, y: jax.linear_transpose(rows.__matmul__, columns)(y)[0]
    first, terms = combined(A, weights), norm(combined(abs(A), jnp.abs(weights)))

    # Conjugate gradients shorten the combination, until it is only rounding or is nearly orthogonal
    # to the very rows that make it up. Only nearly dependent rows have a combination like that.
    def advance(last: _DependenceSearch) -> _DependenceSearch:
        values = jnp.where(takes_part, A @ last.remainder, 0)
        slope, length = norm(values), norm(last.remainder)
        direction = combined(A, values) + divide(slope, last.slope) ** 2 * last.direction
        is_rounding, is_orthogonal = length <= data_eps * terms, slope <= data_eps**0.5 * length
        is_over = is_rounding | is_orthogonal | (last.steps == _MOST_STEPS)
        step = jnp.where(is_over, 0, divide(slope, norm(direction)) ** 2)
        remainder, is_found = last.remainder - step * direction, is_orthogonal & ~is_rounding
        return _DependenceSearch(remainder, direction, slope, last.steps + 1, is_found, is_over)

    start = _DependenceSearch(
        first, columns, 0 * terms, jnp.int32(0), jnp.array(False), ~(terms > 0)
    )
    end = lax.while_loop(lambda last: ~last.is_over, advance, start)
    return jnp.where(end.is_found, divide(jnp.abs(weights), norm(end.remainder)), 0)
