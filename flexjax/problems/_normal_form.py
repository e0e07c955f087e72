"""Finite games with any payoffs and any number of players."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax.sums import mean_along
from .._operator import AbstractOperator
from .._problem import Problem
from .._util.arrays import Vector
from .._util.inputs import cast_floats, default_dtype, float_dtype, real_array
from .._util.matrices import dense
from ._legal import legal_actions, penalty, simplex_at, uniform


class NormalForm(AbstractOperator):
    """F is minus each action's expected payoff. It need not be monotone."""

    payoffs: Any  # stacked; zero for a profile with an illegal action
    levels: Any  # the constant that has been taken from each player's payoffs
    legal: tuple[Any, ...]
    penalty: Any  # the cost of an illegal action
    is_normal_form: ClassVar[bool] = True

    @property
    def shapes(self) -> tuple[int, ...]:
        return tuple(self.payoffs.shape[1:])

    def utilities(self, strategies: Sequence[Vector]) -> list[Vector]:
        def of_player(player: int, table: Array) -> Vector:
            for other in reversed(range(len(strategies))):
                if other != player:
                    table = mean_along(table, strategies[other], other)
            return table

        return [of_player(player, table) for player, table in enumerate(self.payoffs)]

    def __call__(self, z: Sequence[Vector]) -> tuple[Vector, ...]:
        pairs = zip(self.legal, self.utilities(z), strict=True)
        return tuple(jnp.where(legal, -utility, self.penalty) for legal, utility in pairs)


def normal_form(payoffs: Any, *, temperature: ArrayLike = 0, legal: Any = None) -> Problem:
    """A game in which every player maximises. The value is a tuple of mixed strategies.

    Such a game can have many equilibria. The default solver follows the logit equilibria from the
    uniform profile as the temperature falls (McKelvey and Palfrey 1995; Turocy 2005), and returns
    the first that it meets at `temperature`. At zero that is the Nash equilibrium at the path's
    end. Reaching it is not guaranteed, but `SUCCESS` means that no player can gain by deviating.

    Args:
        payoffs: One array for each player, as a sequence or stacked. Each has an axis for
            each player's actions.
        temperature: Above zero, each player also values the entropy of their strategy.
        legal: A boolean vector for each player, as in `matrix_game`.
    """
    if not hasattr(payoffs, "__len__") or len(payoffs) == 0:
        raise ValueError("`payoffs` must hold one array for each player.")
    tables = [real_array(x, f"payoffs[{i}]") for i, x in enumerate(payoffs)]
    shapes = [table.shape for table in tables]
    if len(set(shapes)) > 1 or len(shapes[0]) != len(tables):
        raise ValueError(
            f"`payoffs` holds {len(tables)} players' arrays, so each must have the same "
            f"{len(tables)} axes, but their shapes are {shapes}. For a zero-sum game with one "
            "matrix use `matrix_game`, and for a batch `jax.vmap`."
        )
    dtype = float_dtype(tables) or default_dtype()
    stacked, prox = jnp.stack(list(map(dense, cast_floats(tables, dtype)))), simplex_at(temperature)
    masks, is_playable = legal_actions([None] * len(tables) if legal is None else legal, shapes[0])
    is_legal = functools.reduce(lambda a, b: a[..., None] & b.reshape((1,) * a.ndim + (-1,)), masks)

    # A constant in a player's payoffs changes nothing, but would round the differences away.
    axes, fixed = tuple(range(1, stacked.ndim)), lax.stop_gradient(stacked)
    least = jnp.min(jnp.where(is_legal[None], fixed, np.inf), axes, keepdims=True)
    most = jnp.max(jnp.where(is_legal[None], fixed, -np.inf), axes, keepdims=True)
    levels = jnp.where(is_playable, jnp.clip(0, least, most), jnp.nan)
    stacked = jnp.where(is_legal[None], stacked - levels, 0)
    cost = jnp.where(is_playable, penalty(jnp.stack([least, most]) - levels[None], prox), jnp.nan)
    F = NormalForm(stacked, levels.ravel(), masks, cost)
    return Problem(F, (prox,) * len(tables), start=uniform(masks, dtype))
