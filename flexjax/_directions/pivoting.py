"""The simplex method (Dantzig 1951) with steepest-edge pricing, for matrix games."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._arrays import Flag, Matrix, Vector, divide, eps
from .._flat import FlatProblem
from .._operators import Bilinear, dense
from .._point import Point
from ..prox._simplex import Simplex
from .base import AbstractDirection, no_proposal, require_dense_fits

_PIVOTS_PER_ACTION = 8  # random games need about one


class Pivoting(AbstractDirection):
    """Proposes the equilibrium of a `matrix_game` that the simplex method finds, once.

    It is the fastest way to an exact equilibrium up to a few thousand actions. Rounding or
    cycling can leave it short, so follow it with another direction, as in
    `Handover(Pivoting(), Newton(), window=1)`. It ignores the start, and does not work
    with `Unrolled`.
    """

    def init(self, problem: FlatProblem, point: Point) -> Bool[Array, ""]:
        if problem._simplices(Simplex) is None or problem._unrolled:
            raise ValueError(
                "`Pivoting` needs a `matrix_game` at temperature 0, and `Implicit()`. "
                "Use `Newton` or `Anderson`."
            )
        require_dense_fits(self, point)
        return jnp.array(False)

    def restart(self, problem: FlatProblem, point: Point, memory: Flag) -> Flag:
        return memory

    def propose(self, problem: FlatProblem, point: Point, memory: Flag) -> tuple[Vector, Flag]:
        game, simplices = problem._operator, problem._simplices(Simplex)
        assert isinstance(game, Bilinear) and simplices is not None
        x_total, y_total = (jnp.asarray(simplex.total) for simplex in simplices)

        def jump() -> Vector:
            a, b = (jnp.reshape(game.a / y_total, (-1, 1)), jnp.reshape(game.b / x_total, (1, -1)))
            x, y = _equilibrium(dense(game.A) + a + b)
            return jnp.concatenate([x_total * x, y_total * y]) - point.z

        return lax.cond(memory, lambda: no_proposal(point), jump), jnp.array(True)


class _Tableau(NamedTuple):
    table: Matrix  # the last row is the objective, the last column the right-hand side
    basic: Int[Array, " n"]  # the variable of each row: x's actions, then y's
    nonbasic: Int[Array, " m"]
    entering: Int[Array, ""]  # the column of the next pivot
    pivots_left: Int[Array, ""]


def _equilibrium(A: Matrix) -> tuple[Vector, Vector]:
    """Solve max Σu subject to Aᵀu ≤ 1 and u ≥ 0, with A moved into [1, 2].

    Scaled to sum to one, u is the row player's strategy and the dual is the column player's.
    """
    m, n = A.shape
    low = jnp.min(A)
    table = jnp.pad(1 + divide(A.T - low, jnp.max(A) - low), (0, 1), constant_values=1)
    table = table.at[n].set(-1)
    labels = jnp.arange(m + n, dtype=jnp.int32)
    budget = jnp.int32(_PIVOTS_PER_ACTION * (m + n))
    start = _Tableau(
        table, labels[m:], labels[:m], jnp.argmin(jnp.max(A, axis=1)).astype(jnp.int32), budget
    )
    end = lax.while_loop(lambda tableau: tableau.pivots_left > 0, _pivot, start)

    def strategy(actions: Array, holders: Array, amounts: Vector) -> Vector:
        weights = jnp.sum(jnp.where(actions[:, None] == holders[None], amounts[None], 0), axis=1)
        return weights / jnp.sum(weights)

    x = strategy(labels[:m], end.basic, end.table[:n, m])
    return x, strategy(labels[m:], end.nonbasic, end.table[n, :m])


def _pivot(tableau: _Tableau) -> _Tableau:
    table, basic, nonbasic, j, pivots_left = tableau
    tiny = 4 * eps(table)
    column = lax.dynamic_index_in_dim(table, j, 1, keepdims=False)
    # Padding the ratios breaks ties towards large pivots, which keeps rounding small.
    ratios = (jnp.maximum(table[:-1, -1], 0) + tiny) / column[:-1]
    i = lax.argmin(jnp.where(column[:-1] > tiny, ratios, jnp.inf), 0, jnp.int32)
    in_row, in_column = (
        jnp.arange(size, dtype=jnp.int32) == k for size, k in zip(table.shape, (i, j), strict=True)
    )
    row = jnp.where(in_column, 1, table[i])[None] / column[i]
    table = jnp.where(
        in_row[:, None], row, jnp.where(in_column[None], 0, table) - column[:, None] * row
    )
    basic, nonbasic = (
        jnp.where(in_row[:-1], nonbasic[j], basic),
        jnp.where(in_column[:-1], basic[i], nonbasic),
    )

    costs = table[-1, :-1]
    steepness = costs * costs / (1 + jnp.sum(table * table, axis=0)[:-1])
    improves = costs < -tiny
    j = lax.argmax(jnp.where(improves, steepness, -1), 0, jnp.int32)
    return _Tableau(table, basic, nonbasic, j, jnp.where(improves[j], pivots_left - 1, 0))
