"""What a dense and a sparse matrix have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from .arrays import Matrix, Vector
from .inputs import is_concrete

Pattern = tuple[np.ndarray, np.ndarray]


def dense(matrix: Any) -> Matrix:
    return matrix.todense() if isinstance(matrix, sparse.BCOO) else jnp.asarray(matrix)


def row_squares(matrix: Any, sizes: Vector, axis: int = 1) -> Vector:
    """Σⱼ(matrixᵢⱼ sizesⱼ)² for each row, or with `axis=0` for each column."""
    if not isinstance(matrix, sparse.BCOO):
        return jnp.sum((matrix * jnp.expand_dims(sizes, 1 - axis)) ** 2, axis=axis)
    # A BCOO may be padded with indices that are out of range.
    terms = matrix.data * sizes.at[matrix.indices[:, axis]].get(mode="fill", fill_value=0)
    return jax.ops.segment_sum(terms**2, matrix.indices[:, 1 - axis], matrix.shape[1 - axis])


def pattern_of(matrix: sparse.BCOO) -> Pattern | None:
    """The row and column of each entry. None if they are traced."""
    if not is_concrete(matrix.indices) or matrix.n_sparse != 2:
        return None
    rows, columns = np.minimum(np.asarray(matrix.indices), np.array(matrix.shape) - 1).T
    return rows, columns


def entries_of(matrix: sparse.BCOO) -> Vector:
    is_inside = (matrix.indices[:, 0] < matrix.shape[0]) & (matrix.indices[:, 1] < matrix.shape[1])
    return jnp.where(is_inside, matrix.data, 0)


def as_sparse(matrix: Any) -> sparse.BCOO:
    """Of a dense matrix every entry is kept, since a zero has a derivative too."""
    if isinstance(matrix, sparse.BCOO):
        return matrix
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return from_entries(matrix.ravel(), rows, columns, matrix.shape)


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, ...]) -> sparse.BCOO:
    """Indices that are known stay known, also under `jit`."""
    with jax.ensure_compile_time_eval():
        indices = jnp.stack([jnp.asarray(x, jnp.int32) for x in (rows, columns)], axis=1)
        return sparse.BCOO((values, indices), shape=shape)


def from_blocks(blocks: list[tuple[Any, int, int]], shape: tuple[int, int]) -> Any:
    """The sum of matrices, each placed at a row and a column. It is sparse if any of them is."""
    if not any(isinstance(block, sparse.BCOO) for block, _, _ in blocks):
        gaps = lambda x, *at: [(k, n - k - m) for k, n, m in zip(at, shape, x.shape, strict=True)]
        return sum(jnp.pad(block, gaps(block, *at)) for block, *at in blocks)
    with jax.ensure_compile_time_eval():
        parts = [(as_sparse(block), at) for block, *at in blocks]
        values = jnp.concatenate([entries_of(part) for part, _ in parts])
        rows, columns = (
            jnp.concatenate(
                [jnp.minimum(x.indices[:, k], x.shape[k] - 1) + at[k] for x, at in parts]
            )
            for k in (0, 1)
        )
    return from_entries(values, rows, columns, shape)


def transposed(matrix: Any, factor: float = 1.0) -> Any:
    """`factor` times the transpose."""
    if not isinstance(matrix, sparse.BCOO):
        return factor * matrix.T
    with jax.ensure_compile_time_eval():
        columns, rows = matrix.indices.T
        return from_entries(factor * matrix.data, rows, columns, matrix.shape[::-1])
