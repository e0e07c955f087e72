"""The simplex method (Dantzig 1951) with steepest-edge pricing, for the game with the costs A.

The row player minimises v subject to s = v − Aᵀx ≥ 0, Σx = 1 and x ≥ 0. The multipliers of s are
the column player's strategy. The value v is left free, since shifting the payoffs to make it
positive would round the small ones away.

The tableau has a row for each of n basic variables and then one for v. It has a column for each of
the m others, and then the right-hand side twice: perturbed, and as it is. Label i
stands for xᵢ, and m + j for sⱼ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._jax.sums import products
from ..._linalg.tableau import Pivot, one_hot, only_if, pivot_at, pivot_while
from ..._util.arrays import Matrix, Scalar, Vector, irregular, take
from .zero_sum import Pair, paired

_PIVOTS_PER_ACTION = 8  # random games need about one


class Basis(NamedTuple):
    tableau: Matrix
    columns: Int[Array, " m"]  # the labels of the columns
    rows: Int[Array, " n"]

    def _by_action(self, of_rows: Array, of_columns: Array) -> Array:
        """An action of x counts where it has a row, and one of y where its slack has a column."""
        m, n = len(self.columns), len(self.rows)

        def gathered(labels: Array, values: Array, first: int, count: int) -> Array:
            matches = np.arange(first, first + count, dtype=np.int32)[:, None] == labels[None]
            return jnp.sum(jnp.where(matches, values[None], 0), axis=1)

        return paired(gathered(self.rows, of_rows, 0, m), gathered(self.columns, of_columns, m, n))

    def strategies(self) -> Pair:
        return self._by_action(self.tableau[:-1, -1], -self.tableau[-1, :-2])

    def support(self) -> Array:
        ones = jnp.ones_like(self.tableau)
        return self._by_action(ones[:-1, 0], ones[0, :-2]) > 0

    def moves(self, of_x: Vector, of_y: Vector) -> Pair:
        """The moves on the support that change Ay and −Aᵀx by these, up to a constant each."""
        m, inner = len(self.columns), self.tableau[:-1, :-2]
        slacks = jnp.where(self.columns >= m, of_y[jnp.maximum(self.columns - m, 0)], 0)
        costs = jnp.where(self.rows < m, of_x[jnp.minimum(self.rows, m - 1)], 0)
        return self._by_action(*products(inner, costs, -slacks))


def first_basis(A: Matrix, margin: Scalar) -> Basis:
    """The row player's safest action i, and the best reply j to it. They trade places."""
    m, n = A.shape
    i = lax.argmin(jnp.max(A, axis=1), 0, jnp.int32)
    safest = take(A, i)
    j = lax.argmax(safest, 0, jnp.int32)
    is_i, is_j, gains = one_hot(A, i), one_hot(safest, j), A - safest[None]
    reply = take(gains, j, 1)
    inner = jnp.where(is_i[None], -1, gains.T - reply[None])
    inner = jnp.where(is_j[:, None], (~is_i).astype(A.dtype)[None], inner)
    right = jnp.where(is_j, 1, jnp.max(safest) - safest)
    # Unequal bounds break the ties on which a degenerate game would cycle (Charnes 1952). A game
    # that starts with ties meets very many, so those bounds get larger nudges, which must exceed
    # the padding of the ratio test.
    nudges = margin * jnp.where(right == 0, 128, 4).astype(A.dtype) * jnp.abs(irregular(right))
    right = jnp.stack([right + nudges, right], axis=1)
    objective = jnp.pad(jnp.where(is_i, -1, -reply), (0, 2))
    tableau = jnp.concatenate([jnp.concatenate([inner, right], axis=1), objective[None]])
    columns = jnp.where(is_i, m + j, np.arange(m, dtype=np.int32))
    return Basis(tableau, columns, jnp.where(is_j, i, np.arange(m, m + n, dtype=np.int32)))


def optimal_basis(start: Basis, margin: Scalar) -> Basis:
    """Entries of the tableau that are below `margin` are taken for rounding."""
    m, n = len(start.columns), len(start.rows)

    def choose(tableau: Matrix, search: tuple) -> tuple[Pivot, tuple]:
        columns, rows, pivots_left, squares = search
        gains = tableau[-1, :m]
        steepness = gains * gains / squares
        j = lax.argmax(jnp.where(gains > margin / m, steepness, -1), 0, jnp.int32)
        column = take(tableau, j, 1)
        # Padding the ratios favours large pivots, which keeps rounding small (Harris 1973).
        ratios = (jnp.maximum(tableau[:-1, m], 0) + margin / 4) / column[:-1]
        i = lax.argmin(jnp.where(column[:-1] > margin, ratios, jnp.inf), 0, jnp.int32)
        goes_on = (column[-1] > margin / m) & (take(column, i) > margin) & (pivots_left > 1)
        pivot = only_if(goes_on, pivot_at(tableau, column, i, j))
        new_columns = jnp.where(one_hot(columns, pivot.j), take(rows, i), columns)
        new_rows = jnp.where(one_hot(rows, pivot.i), take(columns, j), rows)
        # The edges' squared lengths follow from the last ones (Goldfarb and Reid 1977).
        passed_on = pivot.row[:m] ** 2 * (1 + jnp.sum(column * column))
        kept = jnp.where(one_hot(squares, j), 0, squares - 2 * (pivot.row * (column @ tableau))[:m])
        squares = jnp.maximum(kept + passed_on, 1 + pivot.row[:m] ** 2)
        pivots_left = jnp.where(goes_on, pivots_left - 1, 0)
        return pivot, (new_columns, new_rows, pivots_left, squares)

    squares = 1 + jnp.sum(start.tableau[:, :m] ** 2, axis=0)
    first = start.columns, start.rows, jnp.int32(_PIVOTS_PER_ACTION * (m + n)), squares
    tableau, (columns, rows, *_) = pivot_while(choose, start.tableau, first)
    return Basis(tableau, columns, rows)
