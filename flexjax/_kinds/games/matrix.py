"""A matrix game, and how to restate it so that no huge number rounds the real payoffs away."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._flat.problem import FlatProblem
from ..._util.arrays import Matrix, Scalar
from ..._util.matrices import dense
from ...problems._legal import UNDERFLOW
from ...problems._matrix_game import Bilinear
from ...prox._simplex import EntropicSimplex, Simplex

Actions = Bool[Array, " actions"]


class Game(NamedTuple):
    """A bilinear operator on two simplices."""

    operator: Bilinear
    x: Simplex | EntropicSimplex
    y: Simplex | EntropicSimplex

    @property
    def is_exact(self) -> bool:
        """Whether it is known, while tracing, to have no temperature."""
        return self.x.is_constraint and self.y.is_constraint

    @property
    def is_logit(self) -> bool:
        return self.x.is_penalty and self.y.is_penalty

    @property
    def costs(self) -> Matrix:
        """The matrix of the same game without offsets, which on a simplex are part of it."""
        a, b = self.operator.a / self.y.total, self.operator.b / self.x.total
        return dense(self.operator.A) + jnp.reshape(a, (-1, 1)) + jnp.reshape(b, (1, -1))


def as_game(problem: FlatProblem) -> Game | None:
    parts: list[Any] = [problem.operator, *problem.proxes]
    on_simplices = all(prox.is_simplex and prox.slice_axis is None for prox in problem.proxes)
    is_game = problem.operator.is_bilinear and len(parts) == 3 and on_simplices
    return Game(*parts) if is_game else None


def game_of(problem: FlatProblem) -> Game:
    """For a problem that is known to be one."""
    game = as_game(problem)
    assert game is not None
    return game


def is_finite_game(problem: FlatProblem) -> bool:
    return problem.operator.is_normal_form or as_game(problem) is not None


def value_bounds(costs: Matrix) -> tuple[Scalar, Scalar]:
    """What each player can secure with one action. The game's value lies between the two."""
    return jnp.max(jnp.min(costs, axis=0)), jnp.min(jnp.max(costs, axis=1))


class InPlay(NamedTuple):
    """The actions that are not dominated, and a constant to take from their costs.

    People add a constant to all payoffs, and mask actions with payoffs of 1e9 or infinity. Neither
    changes the equilibrium, so both are taken out.
    """

    rows: Actions
    columns: Actions
    centre: Scalar  # between zero and the game's value, so that it takes no digit from that

    def costs(self, game: Game) -> Matrix:
        return jnp.where(self.rows[:, None] & self.columns[None], game.costs - self.centre, 0)


def in_play(game: Game, drop_dominated: bool = True) -> InPlay:
    costs, x_margin, y_margin = lax.stop_gradient(
        (game.costs, _margin(game.x, game.y), _margin(game.y, game.x))
    )
    rows, columns = (jnp.ones(size, bool) for size in costs.shape)
    if drop_dominated:
        # Where a masked row meets a masked column, the payoff can favour either player. So one
        # of the two may look dominated only once the other is gone.
        rows = _undominated(costs, columns, x_margin)
        columns = _undominated(-costs.T, rows, y_margin)
        rows = _undominated(costs, columns, x_margin)
    without_rows = jnp.where(rows[:, None], costs, jnp.inf)
    lower, upper = value_bounds(jnp.where(columns[None], without_rows, -jnp.inf))
    return InPlay(rows, columns, jnp.clip(0, lower, upper))


@eqx.filter_jit
def restated(problem: FlatProblem, drop_dominated: bool) -> FlatProblem:
    """An equivalent game with a dense matrix, in which only the costs `in_play` are left."""
    game = game_of(problem)
    play, x, y = in_play(game, drop_dominated), game.x, game.y
    A = play.costs(game)
    # A dropped action gets a flat cost that no action in play can reach.
    largest, x_margin, y_margin = lax.stop_gradient(
        (jnp.max(jnp.abs(A)), _margin(x, y), _margin(y, x))
    )
    penalty = 2 * jnp.where(largest > 0, largest, 1)
    a = jnp.where(play.rows, 0, y.total * (penalty + x_margin))
    b = jnp.where(play.columns, 0, -x.total * (penalty + y_margin))
    return dataclasses.replace(problem, operator=Bilinear(A, a, b))


def _margin(own: Simplex | EntropicSimplex, other: Simplex | EntropicSimplex) -> Scalar:
    """By how much an action must be worse than another, never to be played."""
    return jnp.asarray(UNDERFLOW * own.temperature / other.total)


def _undominated(costs: Matrix, columns: Actions, margin: Scalar) -> Actions:
    """False for a row that costs more than the safest row, whichever of `columns` is played."""
    worst = jnp.max(jnp.where(columns[None], costs, -jnp.inf), axis=1)
    safest = costs[lax.argmin(worst, 0, jnp.int32)]
    return jnp.any(columns[None] & ~(costs > safest[None] + margin), axis=1)
