"""Logit equilibria of zero-sum games, by Newton's method on the logarithms of the strategies.

The equilibrium solves t log x + Ay = const and t log y − Aᵀx = const. In the logarithms these need
no prox. Newton converges only from nearby when t is small, so we start hot, where the uniform
strategies are nearly right, and cool down whenever the error is small.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._flat.game import Game, as_game
from .._flat.problem import FlatProblem
from .._linalg.sweep import Skew
from .._util.arrays import Flag, Matrix, Scalar, Vector, eps
from .._util.matrices import dense
from .base import AbstractSpecialist, Attempt
from .games import game_attempt

_COOLING = 0.4
_SETTLED = 0.25  # the error in the logarithms at which to cool down
_MOST_STEPS = 100


class _Search(NamedTuple):
    logs: tuple[Vector, ...]
    heat: Scalar  # the factor by which the temperatures are still too high
    steps: Int[Array, ""]
    is_done: Flag


class LogitNewton(AbstractSpecialist):
    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        game = as_game(problem)
        assert game is not None
        A, (s, t) = dense(game.operator.A), (game.x.temperature, game.y.temperature)
        advance = partial(_advance, game, A, rtol)
        uniform = tuple(jnp.full(size, -math.log(size), z0.dtype) for size in A.shape)
        heat = jnp.maximum(jnp.max(jnp.abs(A)) / (2 * jnp.sqrt(s * t)), 1)
        # With a temperature of zero, or one lost in rounding, there is nothing to try.
        start = _Search(uniform, heat, jnp.int32(0), ~(heat * eps(A) < 1))
        goes_on = lambda search: ~search.is_done & (search.steps < min(max_steps, _MOST_STEPS))
        end = lax.while_loop(goes_on, advance, start)
        found = jnp.concatenate([jax.nn.softmax(logs) for logs in end.logs])
        return game_attempt(problem, z0, rtol, found, end.steps)


def coupling(A: Matrix, x: Vector, y: Vector) -> Matrix:
    """A with the means under x and y taken out, which is what moves along the simplices feel."""
    centred = A - (x @ A)[None]
    return centred - (centred @ y)[:, None]


def _advance(game: Game, A: Matrix, rtol: Scalar, search: _Search) -> _Search:
    (u, v), (x, y) = search.logs, map(jnp.exp, search.logs)
    F, G = game.operator((x, y))
    centred = lambda scores, weights: scores - weights @ scores
    temperatures = lambda heat: (heat * game.x.temperature, heat * game.y.temperature)
    errors = lambda s, t: (centred(u + F / s, x), centred(v + G / t, y))
    root_x, root_y = jnp.sqrt(x), jnp.sqrt(y)

    a, b = errors(*temperatures(search.heat))
    is_settled = jnp.maximum(jnp.max(jnp.abs(a * root_x)), jnp.max(jnp.abs(b * root_y))) < _SETTLED
    heat = jnp.where(is_settled, jnp.maximum(_COOLING * search.heat, 1), search.heat)
    s, t = temperatures(heat)
    a, b = errors(s, t)

    # In the unknowns √(sx) du and √(ty) dv, Newton's system is the identity plus a skew matrix.
    C, left, right = coupling(A, x, y), root_x / jnp.sqrt(s), root_y / jnp.sqrt(t)
    system = Skew(left[:, None] * C * right[None])
    p, q = jnp.split(system.solve(-jnp.concatenate([s * left * a, t * right * b])), [len(x)])
    # Dividing by √x would magnify rounding where x is tiny, so those entries use their equation.
    own = lambda change, weights, by_equation, scale: jnp.where(
        weights > 1e-3, change / scale, by_equation
    )
    du = own(p, x, -a - C @ (right * q) / s, s * left)
    dv = own(q, y, -b + (left * p) @ C / t, t * right)

    # No probability may grow much in one step, though a tiny one may grow more.
    growth = lambda logs, change: jnp.max(change + 0.7 * jnp.minimum(logs + 2, 0))
    fraction = 1.5 / jnp.maximum(jnp.maximum(growth(u, du), growth(v, dv)), 1.5)
    logs = jax.nn.log_softmax(u + fraction * du), jax.nn.log_softmax(v + fraction * dv)
    # What a full step leaves is its second-order term.
    left_over = lambda old, logs, change: (old + jnp.exp(logs)) @ jnp.minimum(change**2, 1)
    rest = left_over(x, logs[0], du) + left_over(y, logs[1], dv)
    is_done = (heat == 1) & (fraction == 1) & (rest <= 0.1 * rtol)
    return _Search(logs, heat, search.steps + 1, is_done | jnp.isnan(rest))
