"""A problem on flat vectors of one dtype: the only kind that the solvers see."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._operators.base import AbstractOperator
from .._operators.bilinear import Bilinear
from .._util.arrays import Scalar, Vector
from .._util.layout import Layout
from .block import Block, by_block
from .shield import shielded
from .staging import Staged


class FlatProblem(eqx.Module):
    """A problem as a direction sees it: `F(z)` and `prox(v, step)` on flat vectors.

    With units D it is the problem in z = (the user's unknown)/D, whose operator is D F(Dz).
    That operator is monotone whenever F is.
    """

    _operator: AbstractOperator | Staged
    _blocks: tuple[Block, ...]
    _lipschitz: Scalar | None
    _layout: Layout = eqx.field(static=True)
    _units: Vector | None = None
    # The entries of F that are infinite by design. A huge number stands in for them.
    _infinite: Bool[Array, " n"] | None = None
    # Whether reverse mode will run through the steps, so that NaN must be shielded.
    _unrolled: bool = eqx.field(static=True, default=False)
    # Whether the loop may become one CPU kernel, so that a step should call no library.
    _inline: bool = eqx.field(static=True, default=False)

    def F(self, z: Vector) -> Vector:
        """The operator at a flat z."""
        return shielded(FlatProblem._F, self, z) if self._unrolled else self._F(z)

    def prox(self, v: Vector, step: Scalar) -> Vector:
        """The prox of `step` times g at a flat v."""
        if self._unrolled and not self._is_free:
            return shielded(FlatProblem._prox, self, v, step)
        return self._prox(v, step)

    def _F(self, z: Vector) -> Vector:
        z = self._times_units(z)
        if isinstance(self._operator, Staged):
            F = self._operator(z)
        else:
            F = self._layout.flatten(self._operator(self._layout.unflatten(z)))
        F = self._times_units(F)
        if self._infinite is None:
            return F
        huge = stand_in_for_infinity(F)
        return jnp.where(self._infinite & jnp.isinf(F), jnp.where(F > 0, huge, -huge), F)

    def _prox(self, v: Vector, step: Scalar) -> Vector:
        if self._units is None:
            return by_block(lambda block, v: block(v, step), self._blocks, v)
        if self._is_free:
            return v
        steps = step * self._units**2
        return by_block(Block.with_steps, self._blocks, self._units * v, steps) / self._units

    def _times_units(self, x: Vector) -> Vector:
        """The user's z from ours, or our F from the user's."""
        return x if self._units is None else x * self._units

    def _over_units(self, x: Vector) -> Vector:
        """Our z from the user's, or the user's F from ours."""
        return x if self._units is None else x / self._units

    def _error(self, z: Vector, F: Vector, xi: Vector, step: Scalar) -> Vector:
        """F + ξ, for ξ ∈ ∂g(z) or a better subgradient if the prox knows one."""
        if self._is_free:
            return F
        in_users_units = self._times_units(z), *map(self._over_units, (F, xi, z / step))
        error = self._times_units(by_block(Block.error, self._blocks, *in_users_units))
        return jnp.where(jnp.isfinite(F) & jnp.isfinite(z), error, jnp.nan)

    def _pooled(self, x: Vector) -> Vector:
        """The mean of x over each group of entries that the prox ties together."""
        return by_block(Block.pooled, self._blocks, x)

    def _where(self, test: Callable[[Block], bool]) -> Bool[Array, " n"]:
        """The entries whose block passes the test."""
        return jnp.concatenate([jnp.full(b.layout.size, test(b)) for b in self._blocks])

    def _split(self, v: Vector) -> list[Vector]:
        stops = np.cumsum([0, *(block.layout.size for block in self._blocks)])
        return [v[start:stop] for start, stop in zip(stops, stops[1:], strict=False)]

    def _inlines(self, size: int) -> bool:
        """Whether a linear system of this size should do without LAPACK, which wins above 32."""
        return self._inline and size <= 32

    @property
    def _is_free(self) -> bool:
        """Whether g = 0."""
        return all(block.prox is None for block in self._blocks)

    @property
    def _has_user_code(self) -> bool:
        parts = [self._operator, *(block.prox for block in self._blocks)]
        return any(isinstance(part, Staged) for part in parts)

    def _simplices(self, *kinds: type) -> list[Any] | None:
        """The two players' proxes, if this is a matrix game with proxes of these kinds."""
        proxes = [block.prox for block in self._blocks]
        is_game = isinstance(self._operator, Bilinear) and len(proxes) == 2
        fits = lambda prox: isinstance(prox, kinds) and prox._slice_axis is None
        return proxes if is_game and all(map(fits, proxes)) else None


def stand_in_for_infinity(like: Array) -> float:
    """A number far above any real term of a scaled F, whose square is still finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.4
