"""Logit equilibria of zero-sum games, by Newton's method on the logarithms of the strategies.

The equilibrium solves s log x + Ay = const and t log y − Aᵀx = const. In the logarithms these need
no prox. Newton converges only from nearby when it is cold, so we start hot, where the uniform
strategies are nearly right, and cool down whenever the error is small.

In the unknowns √(sx) d log x and √(ty) d log y, Newton's system is [[I, K], [−Kᵀ, I]].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._jax.branches import blank_like
from ..._linalg.base import AbstractInverse
from ..._linalg.dense import definite_inverse
from ..._util.arrays import Count, Flag, Matrix, Scalar, Vector, eps
from .zero_sum import Pair, ZeroSum, paired, total

_COOLING = 0.4
_SETTLED = 0.25  # the error in the logarithms at which to cool down


class Reduced(AbstractInverse):
    """Newton's system through I + KKᵀ on the shorter side. That squares its condition number."""

    K: Matrix
    inverse: Matrix

    def __init__(self, K: Matrix) -> None:
        short = K if K.shape[0] <= K.shape[1] else K.T
        self.K = K
        self.inverse = definite_inverse(jnp.eye(len(short), dtype=K.dtype) + short @ short.T)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        K = -self.K if transposed else self.K
        f, g = jnp.split(b, [len(K)])
        if len(f) <= len(g):
            x = self.inverse @ (f - K @ g)
            return jnp.concatenate([x, g + x @ K])
        y = self.inverse @ (g + f @ K)
        return jnp.concatenate([f - K @ y, y])


class Search(NamedTuple):
    logs: Pair
    rest: Scalar  # about the error that the last step left; infinite until that was a full one
    steps: Count
    is_done: Flag


def roots_of(z: Pair) -> Pair:
    """√z, with a floor under which an action moves nothing, but can still be divided by."""
    return jnp.maximum(jnp.sqrt(z), eps(z) ** 2)


def reach_of(game: ZeroSum) -> Pair:
    """The most that an action can move its rivals' logarithms, for each unit of its probability."""
    sizes = jnp.abs(game.A)
    return paired(jnp.max(sizes, axis=1), jnp.max(sizes, axis=0)) / game.temperatures


def damped(game: ZeroSum, last: Search, change: Pair, reach: Pair, rtol: Scalar) -> Search:
    """Newton's step, in which no probability may grow much, though a harmless one may grow more."""
    weights = jnp.minimum(last.logs + jnp.log1p(reach), 0)
    growth = jnp.where(game.is_in_play, change + 0.7 * jnp.minimum(weights + 2, 0), 0)
    # What a full step leaves is its second-order term.
    squares = jnp.exp(weights + jnp.clip(change, 0, -weights)) * jnp.minimum(change**2, 1)
    most, rest = jnp.max(jnp.stack([growth, jnp.where(game.is_in_play, squares, 0)]), axis=(1, 2))
    logs = game.normalised(last.logs + 1.5 / jnp.maximum(most, 1.5) * change)
    is_rounding = (rest < 1e-2) & (rest > 0.5 * last.rest)
    is_done = (rest <= rtol / 4) | is_rounding | jnp.isnan(rest)
    return Search(logs, jnp.where(most <= 1.5, rest, jnp.inf), last.steps + 1, is_done)


def by_cooling(game: ZeroSum, rtol: Scalar, max_steps: int) -> tuple[Search, Reduced]:
    """Aim at errors of `rtol`. It gives up where the reduced system would keep no two digits."""
    reach = reach_of(game)

    def advance(carry: tuple[Search, Scalar, Reduced]) -> tuple[Search, Scalar, Reduced]:
        last, heat, _ = carry  # The temperatures are still too high by the factor `heat`.
        z = game.strategies(last.logs)
        roots, costs = roots_of(z), game.costs(z)
        value = total(z * costs)
        own = game.centred(last.logs, z)
        error = lambda heat: jnp.where(
            game.is_in_play, own + (costs - value) / (heat * game.temperatures), 0
        )
        is_settled = jnp.max(jnp.abs(roots * error(heat))) < _SETTLED
        heat = jnp.where(is_settled, jnp.maximum(_COOLING * heat, 1), heat)

        # Moves along the simplices do not feel the means of A under x and y.
        (Ay, xA), (left, right) = (
            game.halves(costs),
            game.halves(roots / jnp.sqrt(heat * game.temperatures)),
        )
        K = left[:, None] * ((game.A + xA[None]) - (Ay - value[0, 0])[:, None]) * right[None]
        factor, weights = Reduced(K), roots * jnp.sqrt(game.temperatures)
        change = game.pair(factor.solve(game.flat(-weights * error(heat)))) / weights

        new = damped(game, last, change, reach / heat, rtol)
        is_unsound = ~(eps(K) * jnp.sum(K * K) <= 0.01)
        rest = jnp.where((heat > 1) | is_unsound, jnp.inf, new.rest)
        return (
            new._replace(rest=rest, is_done=(new.is_done & (heat == 1)) | is_unsound),
            heat,
            factor,
        )

    heat = jnp.maximum(jnp.max(reach) / 2, 1)
    uniform = -jnp.log(total(game.is_in_play.astype(reach.dtype))) * game.is_in_play.astype(
        reach.dtype
    )
    # With a temperature of zero there is nothing to try.
    search = Search(uniform, jnp.inf + heat, jnp.int32(0), ~(heat < jnp.inf))
    goes_on = lambda carry: ~carry[0].is_done & (carry[0].steps < max_steps)
    start = search, heat, blank_like(jax.eval_shape(Reduced, game.A))
    search, _, factor = lax.while_loop(goes_on, advance, start)
    return search, factor
