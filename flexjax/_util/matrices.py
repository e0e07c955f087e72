"""What a dense and a sparse matrix have in common."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import sparse

from .arrays import Matrix, Vector


def dense(matrix: Any) -> Matrix:
    return matrix.todense() if isinstance(matrix, sparse.BCOO) else jnp.asarray(matrix)


def row_squares(matrix: Any, sizes: Vector, axis: int = 1) -> Vector:
    """Σⱼ(matrixᵢⱼ sizesⱼ)² for each row, or with `axis=0` for each column."""
    if not isinstance(matrix, sparse.BCOO):
        return jnp.sum((matrix * jnp.expand_dims(sizes, 1 - axis)) ** 2, axis=axis)
    # A BCOO may be padded with indices that are out of range.
    terms = matrix.data * sizes.at[matrix.indices[:, axis]].get(mode="fill", fill_value=0)
    return jax.ops.segment_sum(terms**2, matrix.indices[:, 1 - axis], matrix.shape[1 - axis])
