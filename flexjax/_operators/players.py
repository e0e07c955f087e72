"""Operators made from players' losses."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_MOST_ENTRIES = 2**22  # of the gradients that are formed at once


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

    return inside_domain(*eqx.filter_value_and_grad(scalar)(z))


class AbstractPlayers(eqx.Module):
    """An F whose players have losses."""

    @abc.abstractmethod
    def loss(self, player: int, z: PyTree, args: tuple) -> Array: ...

    def as_given(self, z: PyTree) -> PyTree:
        """z in the form in which the losses receive it."""
        return z

    def owners(self, z: PyTree) -> np.ndarray:
        """The player of each entry of the flat z."""
        sizes = [sum(x.size for x in _arrays(strategy)) for strategy in z]
        return np.repeat(np.arange(len(sizes)), sizes)


def _arrays(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def inside_domain(value: Array, slopes: PyTree) -> PyTree:
    # An infinite cost times an amount of zero is NaN as well, but that point is a fair one.
    infinite = jnp.array([jnp.any(jnp.isinf(x)) for x in jax.tree.leaves(slopes)], bool)
    outside = jnp.any(jnp.isnan(value)) & ~jnp.any(infinite)
    return jax.tree.map(lambda x: jnp.where(outside, jnp.nan, x), slopes)


class StackedGradients(AbstractPlayers):
    """F for one function that returns all the losses. The players are z's first axis."""

    losses: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        values, pull = eqx.filter_vjp(lambda z: jnp.asarray(self.losses(z, *args)) * 1.0, z)
        if values.ndim != 1 or any(x.shape[:1] != values.shape for x in _arrays(z)):
            raise ValueError(
                "`losses` must return one number for each player, and each array of `z0` must "
                f"have the players along its first axis, but the shapes are {values.shape} and "
                f"{[x.shape for x in _arrays(z)]}."
            )
        count = len(values)

        def own(player: Array) -> PyTree:
            (slopes,) = pull(jax.nn.one_hot(player, count, dtype=values.dtype))
            return jax.tree.map(lambda x: x[player], slopes)

        players = jnp.arange(count, dtype=jnp.int32)
        at_once = max(_MOST_ENTRIES // sum(x.size for x in _arrays(z)), 1)
        each = jax.vmap(own) if count <= at_once else partial(jax.lax.map, own, batch_size=at_once)
        return inside_domain(values, each(players))

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return jnp.asarray(self.losses(z, *args))[player]

    def owners(self, z: PyTree) -> np.ndarray:
        return np.concatenate([np.repeat(np.arange(len(x)), x.size // len(x)) for x in _arrays(z)])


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

        def deviating(player: int, strategy: PyTree) -> Array:
            changed = [strategy if i == player else other for i, other in enumerate(profile)]
            return self.loss(player, _like(profile, changed), args)

        own = [gradient(partial(deviating, i), profile[i], f"losses[{i}]") for i in range(count)]
        return jnp.stack(own) if is_array else _like(z, own)

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return self.losses[player](self.as_given(z), *args)

    def as_given(self, z: PyTree) -> PyTree:
        return tuple(z) if eqx.is_array(z) else z


class SaddleField(AbstractPlayers):
    """F for a zero-sum game: x descends f, and y ascends it."""

    f: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise ValueError("A minimax problem needs a tuple: pass `z0=(x0, y0)`.")
        dx, dy = gradient(lambda z: self.f(*z, *args), tuple(z), "f")
        return _like(z, [dx, jax.tree.map(jnp.negative, dy)])

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return -self.f(*z, *args) if player else self.f(*z, *args)


def _like(z: Any, items: list[Any]) -> Any:
    return z._make(items) if hasattr(z, "_make") else type(z)(items)
