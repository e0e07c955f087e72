"""Logit equilibria of games that are very cold, or whose payoffs are in uneven units.

There an action's probability wakes up too suddenly for Newton's method on the logarithms. So each
action gets a slack s, and we follow the path on which zs is the same for all, as an interior-point
method does (Kojima, Mizuno and Yoshise 1989). That path does not depend on any unit. The slack acts
as a temperature of the action's own. Once it no longer matters it goes, and Newton finishes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._jax.branches import blank_like
from ..._linalg.base import AbstractInverse
from ..._linalg.dense import factorise
from ..._util.arrays import Count, Matrix, Scalar, Vector, select
from .cooling import Search, damped, reach_of, roots_of
from .zero_sum import Pair, ZeroSum, total

_SHRINK = 0.2  # the factor by which each step aims to lower zs
_NEGLIGIBLE = 1e-3  # what an action that the slack holds up may still add to its rivals' logarithms


class BorderedInverse(AbstractInverse):
    """Newton's system with a row for each player's sum. Its condition number is not squared."""

    factor: AbstractInverse
    sums: Matrix

    def __init__(self, game: ZeroSum, z: Pair, temperatures: Pair) -> None:
        scales = roots_of(z) / jnp.sqrt(temperatures)
        (m, n), (left, right) = game.A.shape, game.halves(scales)
        K, is_x = left[:, None] * game.A * right[None], np.arange(m + n) < m
        self.sums = jnp.where(
            np.stack([is_x, ~is_x]), game.flat(scales / jnp.sqrt(total(scales**2)))[None], 0
        )
        system = jnp.block([[jnp.eye(m, dtype=K.dtype), K], [-K.T, jnp.eye(n, dtype=K.dtype)]])
        border = jnp.max(jnp.abs(system)) * self.sums
        self.factor = factorise(
            jnp.block([[system, border.T], [-border, jnp.zeros((2, 2), K.dtype)]])
        )

    def along_simplices(self, b: Vector, transposed: bool = False) -> Vector:
        return self.factor.solve(jnp.pad(b, (0, 2)), transposed)[:-2]

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return self.along_simplices(b, transposed) + (self.sums @ b) @ self.sums


def by_barrier(game: ZeroSum, rtol: Scalar, max_steps: Count) -> tuple[Search, BorderedInverse]:
    reach, t, counts = reach_of(game), game.temperatures, game.is_in_play.astype(game.A.dtype)
    last_gap = _NEGLIGIBLE * jnp.min(t / (1 + reach))

    def advance(
        carry: tuple[Search, Pair, BorderedInverse],
    ) -> tuple[Search, Pair, BorderedInverse]:
        last, slacks, _ = carry
        z = game.strategies(last.logs)
        gap = jnp.sum(z * slacks) / jnp.sum(counts)
        aims = jnp.where(slacks > 0, _SHRINK * gap / z, 0)
        own, factor = t + slacks, BorderedInverse(game, z, t + slacks)
        error = game.centred(game.costs(z) + t * last.logs - aims, z)
        weights = roots_of(z) * jnp.sqrt(own)
        change = game.pair(factor.along_simplices(game.flat(-weights * error / own))) / weights

        shrinks = jnp.where(slacks > 0, aims / slacks - 1 - change, 0)
        length = 0.95 / jnp.maximum(jnp.max(counts * jnp.maximum(-change, -shrinks)), 0.95)
        logs, slacks = (
            last.logs + jnp.log1p(length * change * counts),
            slacks * (1 + length * shrinks),
        )
        # Without its slack, an action that was held up falls to where its own equation puts it.
        ends = gap <= last_gap
        logs = game.normalised(logs - jnp.where(ends, slacks / t, 0))
        on_path = last._replace(logs=logs, steps=last.steps + 1, is_done=jnp.isnan(length))
        new = select(gap > 0, on_path, damped(game, last, change, reach, rtol))
        return new, jnp.where(ends, 0, slacks), factor

    uniform = -jnp.log(total(counts)) * counts
    search = Search(uniform, jnp.inf + last_gap, jnp.int32(0), jnp.array(False))
    slacks = counts * (
        4 * jnp.max(reach * t)
        + game.centred(game.costs(game.strategies(uniform)), jnp.exp(uniform) * counts)
        + t
    )
    start = search, slacks, blank_like(jax.eval_shape(BorderedInverse, game, uniform, uniform))
    goes_on = lambda carry: ~carry[0].is_done & (carry[0].steps < max_steps)
    search, _, factor = lax.while_loop(goes_on, advance, start)
    return search, factor
