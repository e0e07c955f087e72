"""Correlated equilibria of finite games (Aumann 1974), and coarse ones (Moulin and Vial 1978)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._operator import AbstractReduced
from .._problem import Problem
from .._util.inputs import cast, real_array, require
from ..prox._separable import Box
from ._normal_form import NormalForm, normal_form
from ._quadratic_program import quadratic_program


class Correlated(AbstractReduced):
    """A finite game, whose joint distribution solves a quadratic program."""

    game: NormalForm
    gains: tuple[Array, ...]  # for each player: a row for each deviation, over the joint actions
    is_open: tuple[Any, ...]  # whether each deviation is legal

    def read(self, value: PyTree) -> Array:
        return value.z.reshape(self.game.shapes)

    def values(self, joint: Array) -> Array:
        return jnp.tensordot(self.game.payoffs, joint, joint.ndim) + self.game.levels

    def regrets(self, joint: Array) -> Array:
        pairs = zip(self.gains, self.is_open, strict=True)
        most = [jnp.max(jnp.where(ok, rows @ joint.ravel(), 0), initial=0) for rows, ok in pairs]
        return jnp.stack(most)

    def checked(self, joint: Any) -> Array:
        if isinstance(joint, tuple | list) or np.shape(joint) != self.game.shapes:
            raise ValueError(
                f"A `correlated` game takes one joint distribution, of shape {self.game.shapes}."
            )
        return jnp.asarray(joint, self.game.payoffs.dtype)


def correlated(
    payoffs: Any,
    *,
    coarse: bool = False,
    epsilon: ArrayLike = 0,
    welfare: ArrayLike = 0,
    legal: Any = None,
) -> Problem:
    """A game whose players follow a common signal. The value is one joint distribution p.

    It has an axis for each player's actions. Among the distributions from which no deviation
    gains more than `epsilon`, it minimises ½‖p‖² − `welfare` × the players' total expected payoff.
    That is unique. With the defaults it is the maximum-Gini equilibrium of Marris and others
    (2021). `measures.game_value` and `measures.regret` take it, and `solve` ignores a start.

    Args:
        payoffs: As in `normal_form`. Every player maximises.
        coarse: A deviation plays one other action whenever the signal names a certain one. If
            `coarse`, it plays one action whatever the signal says.
        epsilon: In the units of the payoffs. If it is so far below zero that no distribution
            meets it, the status is `INFEASIBLE`.
        welfare: The weight of the total payoff, in the inverse of those units.
        legal: As in `normal_form`. An illegal action is neither played nor a deviation.
    """
    if not isinstance(coarse, bool | np.bool_):
        raise TypeError("`coarse` must be True or False, and not traced: it sets the shapes.")
    game: Any = normal_form(payoffs, legal=legal).F
    dtype, size = game.payoffs.dtype, game.payoffs[0].size
    epsilon, welfare = (
        _number(*pair, dtype) for pair in (("epsilon", epsilon), ("welfare", welfare))
    )
    deviations = _coarse_deviations if coarse else _deviations
    players = enumerate(zip(game.payoffs, game.legal, strict=True))
    gains, is_open = zip(*(deviations(table, k, mask) for k, (table, mask) in players), strict=True)

    rows = jnp.concatenate([np.ones((1, size), dtype), *gains])
    upper = jnp.concatenate(
        [np.ones(1, dtype), jnp.where(jnp.concatenate(is_open), epsilon, np.inf)]
    )
    lower = np.r_[1, np.full(len(rows) - 1, -np.inf)].astype(dtype)
    is_legal = functools.reduce(lambda a, b: (a[:, None] & b[None]).ravel(), game.legal)
    box = Box(0.0, jnp.where(is_legal, np.array(np.inf, dtype), 0))
    # The penalty is NaN if a player has no legal action, and the solve must then say so.
    q = 0 * game.penalty - welfare * jnp.sum(game.payoffs, axis=0).ravel()
    program = quadratic_program(np.eye(size, dtype=dtype), q, rows, lower, upper, box)
    start = is_legal.astype(dtype).reshape(game.shapes)
    return Problem(Correlated(program, game, gains, is_open), start=start / start.sum())


def _number(name: str, value: ArrayLike, dtype: np.dtype) -> Array:
    value = real_array(value, name, ndim=0)
    require(lambda x: abs(x) < np.inf, value, message=f"`{name}` must be a finite number.")
    return cast(value, dtype)


def _coarse_deviations(table: Array, player: int, is_legal: Any) -> tuple[Array, Any]:
    """What always playing each action gains at each joint action, and whether that is legal."""
    instead = jnp.expand_dims(jnp.moveaxis(table, player, 0), player + 1)
    return (instead - table[None]).reshape(len(is_legal), -1), is_legal


def _deviations(table: Array, player: int, is_legal: Any) -> tuple[Array, Any]:
    """The same for each pair of actions: one that the signal names, and one played instead."""
    named, played = np.nonzero(~np.eye(len(is_legal), dtype=bool))
    is_named = np.indices(table.shape)[player].reshape(1, -1) == named[:, None]
    gains = _coarse_deviations(table, player, is_legal)[0][played]
    return jnp.where(is_named, gains, 0), is_legal[named] & is_legal[played]
