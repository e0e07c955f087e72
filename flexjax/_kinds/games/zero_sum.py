"""A zero-sum game with both players' numbers in one array, and the evidence for a profile.

A `Pair` has a row for each player, padded to one length. One operation then serves both players,
and the time to compile goes by the number of operations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.sums import products
from ..._success import Evidence
from ..._util.arrays import Matrix, Vector

Pair = Float[Array, "2 actions"]


def paired(x: Array, y: Array) -> Array:
    length = max(len(x), len(y))
    return jnp.stack([jnp.pad(own, (0, length - len(own))) for own in (x, y)])


def total(pair: Pair) -> Pair:
    return jnp.sum(pair, axis=1, keepdims=True)


class ZeroSum(NamedTuple):
    A: Matrix  # the row player's costs; zero for an action that is out of play
    is_in_play: Bool[Array, "2 actions"]
    temperatures: Float[Array, "2 1"] | float = 0.0

    @staticmethod
    def of(A: Matrix) -> "ZeroSum":
        return ZeroSum(A, np.arange(max(A.shape)) < np.array(A.shape)[:, None])  # pyright: ignore

    def halves(self, pair: Pair) -> tuple[Vector, Vector]:
        m, n = self.A.shape
        return pair[0, :m], pair[1, :n]

    def flat(self, pair: Pair) -> Vector:
        return jnp.concatenate(self.halves(pair))

    def pair(self, z: Array) -> Array:
        return paired(z[: len(self.A)], z[len(self.A) :])

    def costs(self, z: Pair) -> Pair:
        Ay, xA = products(self.A, *self.halves(z))
        return paired(Ay, -xA)

    def centred(self, scores: Pair, z: Pair) -> Pair:
        return jnp.where(self.is_in_play, scores - total(z * scores), 0)

    def normalised(self, logs: Pair) -> Pair:
        """Log-probabilities. An action that is out of play gets 0, which no product minds."""
        logs = jnp.where(self.is_in_play, logs, -jnp.inf)
        logs -= jnp.max(lax.stop_gradient(logs), axis=1, keepdims=True)
        return jnp.where(self.is_in_play, logs - jnp.log(total(jnp.exp(logs))), 0)

    def strategies(self, logs: Pair) -> Pair:
        return jnp.where(self.is_in_play, jnp.exp(logs), 0)

    def evidence(self, z: Pair, logs: Pair | float = 0.0) -> Evidence:
        """What each action would gain, or lose if it is played, beside the payoffs it meets."""
        excess = self.centred(self.costs(z) + self.temperatures * logs, z)
        error = jnp.where((z <= 0) & (excess > 0), 0, excess)
        sizes = jnp.abs(self.A)
        met = paired(*products(sizes, *self.halves(z)))
        # An action is compared with the value, whose terms are those of all the actions in play.
        # Where those are all zero, the least other payoff gives the game its unit.
        # A CPU finds it sooner by columns.
        least = jnp.min(jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), axis=0))
        level = total(z * met) + jnp.where(least < jnp.inf, least, 0) + self.temperatures
        return Evidence(error.ravel(), (met + level).ravel())
