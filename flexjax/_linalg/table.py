"""A table of linear equations, and the pivot that exchanges two of its variables.

The table T says that basic + T × others = 0. A pivot at (i, j) solves row i for the variable of
column j, and puts that into the other rows (Stiefel 1959). One pivot in each column inverts T.

A loop chooses a pivot in one round and applies it at the start of the next. The compiler then
changes the table in place, since nothing else reads it meanwhile.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.arrays import Count, Flag, Mask, Matrix, Vector, take


class Pivot(NamedTuple):
    i: Count  # −1 for a pivot that changes nothing
    j: Count
    row: Vector  # the new row i
    column: Vector  # the old column j


def marks(like: Array, index: Count | int) -> Mask:
    return np.arange(len(like), dtype=np.int32) == jnp.asarray(index, jnp.int32)


def no_pivot(table: Matrix) -> Pivot:
    column, row = (jnp.zeros(size, table.dtype) for size in table.shape)
    return Pivot(jnp.int32(-1), jnp.int32(-1), row, column)


def pivot_at(table: Matrix, column: Vector, i: Count, j: Count) -> Pivot:
    """`column` is the table's column j, which the caller has read to choose i."""
    row = take(table, i)
    return Pivot(i, j, jnp.where(marks(row, j), 1, row) / take(column, i), column)


def only_if(is_wanted: Flag, pivot: Pivot) -> Pivot:
    i, j = (jnp.where(is_wanted, index, -1) for index in pivot[:2])
    return Pivot(i, j, *(jnp.where(is_wanted, x, 0) for x in pivot[2:]))


def pivoted(table: Matrix, pivot: Pivot) -> Matrix:
    """Row i and column j are written, not updated, so that a huge pivot cancels nothing."""
    i, j, row, column = pivot
    rest = jnp.where(marks(row, j)[None], 0, table) - column[:, None] * row[None]
    return jnp.where(marks(column, i)[:, None], row[None], rest)
