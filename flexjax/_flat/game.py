"""A matrix game, and how to restate it so that no huge number rounds the real payoffs away."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._operators.bilinear import Bilinear
from .._util.arrays import Matrix, Scalar, divide, sqrt
from .._util.inputs import is_sparse
from .._util.matrices import dense
from ..prox._simplex import EntropicSimplex, Simplex
from .problem import FlatProblem

Actions = Bool[Array, " actions"]

# An action that loses this many temperatures has a probability that underflows even in float64.
UNDERFLOW = 1000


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

    @property
    def safe_step(self) -> Scalar:
        """0.9 over the Frobenius norm. The offsets count too, since A may be zero."""
        (m, n), A, a, b = self.operator.shapes, self.operator.A, self.operator.a, self.operator.b
        offsets = jnp.reshape(a, (-1, 1)) ** 2 / n + jnp.reshape(b, (1, -1)) ** 2 / m
        return divide(0.9, sqrt(jnp.sum(dense(A) ** 2 + offsets)), 1.0)


def as_game(problem: FlatProblem) -> Game | None:
    parts: list[Any] = [problem.operator, *problem.proxes]
    on_simplices = all(prox.is_simplex and prox.slice_axis is None for prox in problem.proxes)
    is_game = problem.operator.is_bilinear and len(parts) == 3 and on_simplices
    return Game(*parts) if is_game else None


def is_finite_game(problem: FlatProblem) -> bool:
    return problem.operator.is_normal_form or as_game(problem) is not None


def value_bounds(costs: Matrix) -> tuple[Scalar, Scalar]:
    """What each player can secure with one action. The game's value lies between the two."""
    return jnp.max(jnp.min(costs, axis=0)), jnp.min(jnp.max(costs, axis=1))


def restate_game(problem: FlatProblem, drop_dominated: bool) -> FlatProblem:
    """An equivalent game, or the same problem if it is not a dense game without a stated L.

    People add a constant to all payoffs, and mask actions with payoffs of 1e9 or infinity.
    Neither changes the equilibrium, so both are taken out.
    """
    game = as_game(problem)
    if game is None or problem.lipschitz is not None or is_sparse(game.operator.A):
        return problem
    costs, x, y = game.costs, game.x, game.y
    fixed = lax.stop_gradient(costs)
    rows, columns = (jnp.ones(size, bool) for size in costs.shape)
    x_margin, y_margin = lax.stop_gradient((_margin(x, y), _margin(y, x)))
    if drop_dominated:
        # Where a masked row meets a masked column, the payoff can favour either player. So one
        # of the two may look dominated only once the other is gone.
        rows = _undominated(fixed, columns, x_margin)
        columns = _undominated(-fixed.T, rows, y_margin)
        rows = _undominated(fixed, columns, x_margin)

    in_play = rows[:, None] & columns[None]
    without_rows = jnp.where(rows[:, None], fixed, jnp.inf)
    lower, upper = value_bounds(jnp.where(columns[None], without_rows, -jnp.inf))
    # This centre is no larger than the game's value, so subtracting it loses no digit of that.
    A = jnp.where(in_play, costs - jnp.clip(0, lower, upper), 0)
    # A dropped action gets a flat cost that no action in play can reach.
    largest = lax.stop_gradient(jnp.max(jnp.abs(A)))
    penalty = 2 * jnp.where(largest > 0, largest, 1)
    a = jnp.where(rows, 0, y.total * (penalty + x_margin))
    b = jnp.where(columns, 0, -x.total * (penalty + y_margin))
    return dataclasses.replace(problem, operator=Bilinear(A, a, b))


def _margin(own: Simplex | EntropicSimplex, other: Simplex | EntropicSimplex) -> Scalar:
    """By how much an action must be worse than another, never to be played."""
    return jnp.asarray(UNDERFLOW * own.temperature / other.total)


def _undominated(costs: Matrix, columns: Actions, margin: Scalar) -> Actions:
    """False for a row that costs more than the safest row, whichever of `columns` is played."""
    worst = jnp.max(jnp.where(columns[None], costs, -jnp.inf), axis=1)
    safest = costs[lax.argmin(worst, 0, jnp.int32)]
    return jnp.any(columns[None] & ~(costs > safest[None] + margin), axis=1)
