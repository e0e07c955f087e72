"""What the builders of finite games share: legal actions, the temperature and the start."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from .._util.arrays import Scalar, finite_or_zero
from .._util.inputs import is_concrete, real_array, require, require_nonnegative
from ..prox._simplex import EntropicSimplex, Simplex

# An action that loses this many temperatures has a probability that underflows even in float64.
UNDERFLOW = 1000


def simplex_at(temperature: ArrayLike) -> Simplex | EntropicSimplex:
    temperature = real_array(temperature, "temperature", ndim=0)
    require_nonnegative(temperature, "temperature")
    is_exact = is_concrete(temperature) and np.asarray(temperature) == 0
    return Simplex() if is_exact else EntropicSimplex(temperature)


def legal_actions(legal: Any, sizes: Sequence[int]) -> tuple[tuple[Any, ...], Any]:
    """A mask for each player, and whether every player has an action."""
    if not hasattr(legal, "__len__") or len(legal) != len(sizes):
        raise ValueError(f"`legal` must hold one boolean vector for each of {len(sizes)} players.")
    masks, is_playable = [], True
    for player, (given, size) in enumerate(zip(legal, sizes, strict=True)):
        name = f"legal[{player}]"
        mask = np.ones(size) if given is None else real_array(given, name, ndim=1)
        if mask.shape != (size,):
            raise ValueError(
                f"`{name}` has {len(mask)} entries, but that player has {size} actions."
            )
        message = f"`{name}` must hold True or False for each action, not the numbers of actions."
        is_playable &= require(lambda x: (x == 0) | (x == 1), mask, message=message)
        message = f"Player {player} has no legal action: `{name}` must be True somewhere."
        is_playable &= require(lambda x: x.max() > 0, mask, message=message)
        masks.append(mask != 0)
    return tuple(masks), is_playable


def penalty(payoffs: Any, prox: Simplex | EntropicSimplex) -> Scalar:
    """A cost at which an action is never played, even at this temperature."""
    largest = jnp.max(jnp.abs(finite_or_zero(payoffs)), initial=0)
    margin = 2 * UNDERFLOW * jnp.asarray(prox.temperature, largest.dtype)
    return lax.stop_gradient(3 * jnp.where(largest > 0, largest, 1) + margin)


def uniform(masks: Sequence[Any], dtype: Any) -> tuple[Any, ...]:
    weights = [mask.astype(dtype) for mask in masks]
    return tuple(x / x.sum() for x in weights)
