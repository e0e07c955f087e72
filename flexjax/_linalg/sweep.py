"""Inverses that need no pivoting, and so do the same work for every member of a batch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.arrays import Matrix, Vector, repeat
from .base import AbstractInverse

LARGEST_SWEPT = 32  # unknowns, above which a library is faster


class Swept(AbstractInverse):
    """The inverse of a matrix whose symmetric part is positive definite, by Gauss and Jordan.

    Each solve is then one product, with no loop.
    """

    inverse: Matrix

    def __init__(self, matrix: Matrix) -> None:
        size, places = len(matrix), np.arange(len(matrix), dtype=np.int32)
        take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

        def sweep(k: Array, table: Matrix) -> Matrix:
            row, column, is_pivot = take(table, k, 0), take(table, k, 1), places == k
            row = jnp.where(is_pivot, 1, row) / take(row, k)
            rest = jnp.where(is_pivot[None], 0, table) - column[:, None] * row[None]
            return jnp.where(is_pivot[:, None], row[None], rest)

        is_small = size <= LARGEST_SWEPT
        self.inverse = repeat(size, sweep, matrix) if is_small else jnp.linalg.inv(matrix)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return b @ self.inverse if transposed else self.inverse @ b


class Skew(AbstractInverse):
    """[[I, K], [−Kᵀ, I]], through I + KKᵀ on the shorter side, which is positive definite."""

    K: Matrix
    reduced: Swept

    def __init__(self, K: Matrix) -> None:
        short = K if K.shape[0] <= K.shape[1] else K.T
        self.K, self.reduced = K, Swept(jnp.eye(len(short), dtype=K.dtype) + short @ short.T)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        K = -self.K if transposed else self.K
        f, g = jnp.split(b, [len(K)])
        if len(f) <= len(g):
            x = self.reduced.solve(f - K @ g)
            return jnp.concatenate([x, g + x @ K])
        y = self.reduced.solve(g + f @ K)
        return jnp.concatenate([f - K @ y, y])

    @property
    def inverse(self) -> Matrix:
        identity = jnp.eye(sum(self.K.shape), dtype=self.K.dtype)
        return jax.vmap(self.solve, out_axes=1)(identity)
