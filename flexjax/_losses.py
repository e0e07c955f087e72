"""What an F that is made from players' losses declares, and their gradients."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
        sizes = [sum(x.size for x in arrays_in(strategy)) for strategy in z]
        return np.repeat(np.arange(len(sizes)), sizes)


def arrays_in(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def inside_domain(value: Array, slopes: PyTree) -> PyTree:
    # A NaN loss marks a point outside the domain, unless a slope is infinite. Then it is an
    # infinite cost times an amount of zero, and the point is valid.
    infinite = jnp.array([jnp.any(jnp.isinf(x)) for x in jax.tree.leaves(slopes)], bool)
    outside = jnp.any(jnp.isnan(value)) & ~jnp.any(infinite)
    return jax.tree.map(lambda x: jnp.where(outside, jnp.nan, x), slopes)


def same_container(z: Any, items: list[Any]) -> Any:
    return z._make(items) if hasattr(z, "_make") else type(z)(items)


class AbstractConstrained(eqx.Module):
    """An F whose unknown holds the strategies first, and then the multipliers of constraints."""

    @property
    def players(self) -> Any:
        """The operator that holds the losses, if the problem was built from any."""
        return self

    @abc.abstractmethod
    def owners(self, point: PyTree) -> np.ndarray:
        """The player of each entry of the flat unknown, or −1 for a multiplier that all share."""

    @abc.abstractmethod
    def loss(self, player: int, point: PyTree, args: tuple) -> Array: ...

    def stages(self, point: PyTree) -> np.ndarray | None:
        """The time step of each entry of the flat unknown, if each meets only its neighbours'."""
        return None


def owners_of(F: Any, z: PyTree) -> np.ndarray | None:
    """The player of each entry of the flat z. None if F was not built from losses."""
    has_losses = isinstance(F, AbstractConstrained) and F.players is not None
    return F.owners(z).astype(np.int32) if has_losses or isinstance(F, AbstractPlayers) else None
