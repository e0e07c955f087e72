"""What a profile of a finite game is worth, and its logarithms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax.platform import full_precision
from .._kinds.games.matrix import as_game, is_finite_game
from .._problem import Problem
from .._solution import require_value
from .._util.arrays import Scalar, Vector, eps
from .._util.inputs import as_arrays, cast_floats, float_dtype, is_sparse
from ..problems._correlated import Correlated
from ..problems._sequence_form import SequenceForm
from ._residuals import prepare


@full_precision()
def game_value(problem: Problem, z: PyTree) -> Array:
    """xᵀAy for the A that you gave `matrix_game` or `sequence_form`, without any entropy.

    For a `normal_form` or `correlated` game it is each player's expected payoff. At an exact
    equilibrium of a zero-sum game the gradient in A is xyᵀ, also where there are many equilibria.
    """
    require_value(z)
    if isinstance(problem, Problem) and isinstance(problem.F, Correlated):
        return problem.F.values(problem.F.checked(z))
    if isinstance(problem, Problem) and isinstance(problem.F, SequenceForm):
        x, y = (jnp.asarray(as_arrays(plan)) for plan in z)
        A, x, y = cast_floats((problem.F.A, x, y), float_dtype((x, y)) or problem.F.e.dtype)
        return x @ (A @ y)
    flat, z, _ = prepare(problem, z)
    game: Any = flat.operator
    if not is_finite_game(flat):
        raise TypeError(
            "`game_value` needs a `matrix_game`, `sequence_form`, `normal_form` or `correlated`."
        )
    if game.is_normal_form:
        pairs = zip(flat.split(z), game.utilities(flat.split(z)), strict=True)
        return jnp.stack([x @ utility for x, utility in pairs]) + game.levels
    (x, y), A = flat.split(z), game.A
    if not is_sparse(A):  # An infinite payoff counts for nothing if it is never met.
        A = jnp.where(jnp.isinf(A) & ~((x > 0)[:, None] & (y > 0)[None]), 0, A)
    return getattr(game, "sign", 1) * _expectation(A, x, y)


@jax.custom_jvp
def _expectation(A: Any, x: Vector, y: Vector) -> Scalar:
    return x @ (A @ y)


@_expectation.defjvp
@full_precision()
def _expectation_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """A move among a player's equally good actions changes nothing, however it was computed."""
    A, x, y = primals
    value = _expectation(A, x, y)
    sizes = jax.tree.map(jnp.abs, A)

    def gain(strategy: Vector, payoffs: Vector, terms: Vector) -> Vector:
        excess = jnp.where(strategy > 0, payoffs - value, 0)
        noise = max(64 * eps(x), 1e-8) * (terms + strategy @ terms)
        return jnp.where(jnp.all(jnp.abs(excess) <= noise), 0, excess)

    direct = jax.jvp(lambda A: x @ (A @ y), (A,), tangents[:1])[1]
    moves = gain(x, A @ y, sizes @ y) @ tangents[1] + gain(y, x @ A, x @ sizes) @ tangents[2]
    return value, direct + moves


@full_precision()
def log_strategies(problem: Problem, z: PyTree) -> tuple[Vector, ...]:
    """The logarithms of the strategies z, which must be the game's logit equilibrium.

    They stay finite and differentiable where a probability underflows, as a likelihood needs.
    An illegal action gets −inf. A NaN among the legal payoffs gives NaN.
    """
    flat, z, _ = prepare(problem, z)
    if not is_finite_game(flat) or any(prox.is_constraint for prox in flat.proxes):
        raise TypeError(
            "`log_strategies` needs a `matrix_game` or `normal_form` with a temperature above zero."
        )
    legal = getattr(flat.operator, "legal", None) or [True] * len(flat.proxes)

    def of_player(x: Vector, costs: Vector, prox: Any, is_legal: Any) -> Vector:
        # At the equilibrium log x + cost/temperature is the same for all actions. Dividing by the
        # temperature magnifies rounding, so that is used only where x itself is too small.
        top, is_sizeable = jnp.argmax(x), x > 1e-3
        is_open = is_legal & ~jnp.isposinf(costs)
        gaps = jnp.where(is_open, costs[top] - costs, 0) / prox.temperature
        logs = jnp.log(jnp.where(is_sizeable, x, x[top])) + jnp.where(is_sizeable, 0, gaps)
        # A failed solve returns its start, whose logarithms would hide bad payoffs from the loss.
        logs = jnp.where(jnp.any(is_open & jnp.isnan(costs)), jnp.nan, logs)
        return jnp.where(is_open, logs, -jnp.inf)

    return tuple(map(of_player, flat.split(z), flat.split(_costs(flat, z)), flat.proxes, legal))


def _costs(flat: Any, z: Vector) -> Vector:
    """F, in which an infinite payoff counts only against an action that is played."""
    game = as_game(flat)
    if game is None or is_sparse(game.operator.A):
        return flat.F(z)
    (x, y), A = flat.split(z), game.operator.A
    is_huge = jnp.isinf(A)
    rows, columns = dataclasses.replace(game.operator, A=jnp.where(is_huge, 0, A))((x, y))
    rows = jnp.where(jnp.any(is_huge & (y > 0)[None], axis=1), jnp.inf, rows)
    columns = jnp.where(jnp.any(is_huge & (x > 0)[:, None], axis=0), jnp.inf, columns)
    return jnp.concatenate([rows, columns])
