"""The simplex method (Dantzig 1951) with steepest-edge pricing, for matrix games."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._flat.game import as_game, value_bounds
from .._flat.problem import FlatProblem
from .._util.arrays import Matrix, Scalar, Vector, divide, eps, irregular
from .base import AbstractSpecialist, Attempt
from .games import game_attempt

_PIVOTS_PER_ACTION = 8  # random games need about one


class SimplexMethod(AbstractSpecialist):
    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        return game_attempt(problem, z0, rtol, equilibrium(problem), jnp.int32(1))


def equilibrium(problem: FlatProblem) -> Vector:
    """What the simplex method finds for a matrix game."""
    game = as_game(problem)
    assert game is not None
    strategies = jnp.maximum(_strategies(game.costs), 0)
    x, y = jnp.split(strategies, [game.operator.shapes[0]])
    return jnp.concatenate([x * (game.x.total / jnp.sum(x)), y * (game.y.total / jnp.sum(y))])


class _Tableau(NamedTuple):
    """The next pivot is held as a rank-one change, which the table then takes in place."""

    table: Matrix  # the objective is last; so are the perturbed and the true right-hand side
    u: Vector
    v: Vector
    labels: Int[Array, " m+n"]  # the variable of each column, then of each row
    pivots_left: Int[Array, ""]


def _strategies(A: Matrix) -> Vector:
    """Both strategies up to a factor, from max Σu subject to Aᵀu ≤ 1 and u ≥ 0.

    A is first shifted so that the game's value lies in [1, 2]. Scaled to sum to one, u is then the
    row player's strategy and the dual is the column player's.
    """
    m, n = A.shape
    # The game's value lies between these two bounds. Dividing by a payoff far beyond them would
    # round the others away.
    lower, upper = value_bounds(A)
    largest, reach = jnp.max(jnp.abs(A)), 16 * jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    A = 1.5 + divide(A, 2 * jnp.where(reach > 0, jnp.minimum(reach, largest), largest))
    # Unequal bounds break the ties on which a degenerate game would cycle (Charnes 1952).
    ones = jnp.ones(n, A.dtype)
    bounds = jnp.stack([1 + eps(A) ** 0.8 * irregular(ones), ones], axis=1)
    objective = np.r_[-np.ones(m), 0, 0].astype(A.dtype)
    table = jnp.block([[A.T, bounds], [jnp.asarray(objective[None])]])
    u, v = (jnp.zeros(size, A.dtype) for size in table.shape)
    places, budget = jnp.arange(m + n, dtype=jnp.int32), _PIVOTS_PER_ACTION * (m + n)
    start = _Tableau(table, u, v, places, jnp.int32(budget))
    table, _, _, labels, _ = lax.while_loop(lambda tableau: tableau.pivots_left > 0, _pivot, start)

    # x's actions count where they have a row, and y's where they have a column.
    amounts = jnp.concatenate([table[-1, :m], table[:n, -1]])
    amounts = jnp.where((labels < m) == (places < m), 0, amounts)
    by_action = jnp.where(places[:, None] == labels[None], amounts[None], 0)
    return jnp.sum(by_action, axis=1)


def _pivot(tableau: _Tableau) -> _Tableau:
    table, u, v, labels, pivots_left = tableau
    table = table - u[:, None] * v[None]
    m, tiny = len(v) - 2, 4 * eps(table)
    at = lambda x, k, axis=0: lax.dynamic_index_in_dim(
        x, k, axis, keepdims=False, allow_negative_indices=False
    )
    marks = lambda x, k: np.arange(len(x), dtype=np.int32) == k

    costs = table[-1, :m]
    steepness = costs * costs / (1 + jnp.sum(table * table, axis=0)[:m])
    j = lax.argmax(jnp.where(costs < -tiny, steepness, -1), 0, jnp.int32)
    column = at(table, j, 1)
    # Padding the ratios favours large pivots, which keeps rounding small.
    ratios = (jnp.maximum(table[:-1, m], 0) + tiny) / column[:-1]
    i = lax.argmin(jnp.where(column[:-1] > tiny, ratios, jnp.inf), 0, jnp.int32)

    u = jnp.where(marks(u, i), column - 1, column)
    v = jnp.where(marks(v, j), at(table, i) + 1, at(table, i)) / at(column, i)
    swapped = jnp.where(marks(labels, j), at(labels, m + i), labels)
    swapped = jnp.where(marks(labels, m + i), at(labels, j), swapped)
    goes_on = (column[-1] < -tiny) & (pivots_left > 1)
    labels = jnp.where(goes_on, swapped, labels)
    return _Tableau(table, u, v, labels, jnp.where(goes_on, pivots_left - 1, 0))
