"""The operator of a finite game with any number of players."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._jax.sums import mean_along
from .._util.arrays import Vector
from .base import AbstractOperator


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
