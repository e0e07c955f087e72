"""Operators made from players' losses."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def gradient(loss: Callable[[PyTree], Array], z: PyTree, name: str) -> PyTree:
    """The gradient of a user's loss, and NaN outside the loss's domain.

    The gradient of log x is finite below zero too, and could have a false root there.
    """

    def scalar(z: PyTree) -> Array:
        value = loss(z)
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(f"`{name}` must return a scalar, not {found}. Sum its terms.")
        return jnp.asarray(value) * 1.0

    value, slopes = eqx.filter_value_and_grad(scalar)(z)
    # An infinite cost times an amount of zero is NaN as well, but that point is a fair one.
    infinite = jnp.array([jnp.any(jnp.isinf(x)) for x in jax.tree.leaves(slopes)], bool)
    outside = jnp.isnan(value) & ~jnp.any(infinite)
    return jax.tree.map(lambda x: jnp.where(outside, jnp.nan, x), slopes)


class AbstractPlayers(eqx.Module):
    """An F whose players have losses."""

    @abc.abstractmethod
    def loss(self, player: int, strategy: PyTree, z: PyTree, args: tuple) -> Array:
        """A player's loss if they alone switch to `strategy`."""


class PlayerGradients(AbstractPlayers):
    """F stacks each player's gradient of their own loss."""

    losses: tuple[Callable[..., Array], ...]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        count = len(self.losses)
        # A list of numbers arrives as one array: one number for each player.
        is_array = eqx.is_array(z) and z.ndim > 0
        if not (is_array or isinstance(z, tuple | list)) or len(z) != count:
            raise ValueError(f"`z0` must be a tuple of {count} strategies, one for each loss.")
        profile = tuple(z) if is_array else z
        own = [
            gradient(lambda x, i=i: self.loss(i, x, profile, args), profile[i], f"losses[{i}]")
            for i in range(count)
        ]
        return jnp.stack(own) if is_array else _like(z, own)

    def loss(self, player: int, strategy: PyTree, z: PyTree, args: tuple) -> Array:
        profile = [strategy if i == player else other for i, other in enumerate(z)]
        return self.losses[player](_like(z, profile), *args)


class SaddleField(AbstractPlayers):
    """F for a zero-sum game: x descends f, and y ascends it."""

    f: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise ValueError("A minimax problem needs a tuple: pass `z0=(x0, y0)`.")
        dx, dy = gradient(lambda z: self.f(*z, *args), tuple(z), "f")
        return _like(z, [dx, jax.tree.map(jnp.negative, dy)])

    def loss(self, player: int, strategy: PyTree, z: PyTree, args: tuple) -> Array:
        return -self.f(z[0], strategy, *args) if player else self.f(strategy, z[1], *args)


def _like(z: Any, items: list[Any]) -> Any:
    return z._make(items) if hasattr(z, "_make") else type(z)(items)
