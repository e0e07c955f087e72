"""Games with any number of players, from their losses."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._losses import AbstractPlayers, arrays_in, gradient, inside_domain, same_container
from .._problem import Problem
from .._util.inputs import require_callable

_MOST_ENTRIES = 2**22  # of the gradients that are formed at once


class StackedGradients(AbstractPlayers):
    """F for one function that returns all the losses. The players are z's first axis."""

    losses: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        values, pull = eqx.filter_vjp(lambda z: jnp.asarray(self.losses(z, *args)) * 1.0, z)
        if values.ndim != 1 or any(x.shape[:1] != values.shape for x in arrays_in(z)):
            raise ValueError(
                "`losses` must return one number for each player, and each array of `z0` must "
                f"have the players along its first axis, but the shapes are {values.shape} and "
                f"{[x.shape for x in arrays_in(z)]}."
            )
        count = len(values)

        def own(player: Array) -> PyTree:
            (slopes,) = pull(jax.nn.one_hot(player, count, dtype=values.dtype))
            return jax.tree.map(lambda x: x[player], slopes)

        players = jnp.arange(count, dtype=jnp.int32)
        at_once = max(_MOST_ENTRIES // sum(x.size for x in arrays_in(z)), 1)
        each = jax.vmap(own) if count <= at_once else partial(jax.lax.map, own, batch_size=at_once)
        return inside_domain(values, each(players))

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return jnp.asarray(self.losses(z, *args))[player]

    def owners(self, z: PyTree) -> np.ndarray:
        return np.concatenate(
            [np.repeat(np.arange(len(x)), x.size // len(x)) for x in arrays_in(z)]
        )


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
            return self.loss(player, same_container(profile, changed), args)

        own = [gradient(partial(deviating, i), profile[i], f"losses[{i}]") for i in range(count)]
        return jnp.stack(own) if is_array else same_container(z, own)

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return self.losses[player](self.as_given(z), *args)

    def as_given(self, z: PyTree) -> PyTree:
        return tuple(z) if eqx.is_array(z) else z


def nash(
    losses: Sequence[Callable[..., Array]] | Callable[..., Array],
    prox: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
) -> Problem:
    """Each player minimises their own loss over their own strategy.

    z is a tuple with one strategy, any pytree, for each player; pass it as `z0` to `solve`.
    Each loss must be convex in its player's strategy. That alone does not make the game
    monotone: `flexjax.check` tests it.

    Args:
        losses: One scalar function `loss(z, *args)` for each player. Or one function that
            returns all the losses, which compiles as fast for a thousand players as for five.
            z is then an array, or a pytree of arrays, with the players along the first axis.
        prox: A tuple with one prox, or `None`, for each player. A single prox acts on all
            the strategies together, as a shared constraint; with an `axis`, on each alone.
        args: Further arguments to every loss.
    """
    if callable(losses):
        _require_signature(losses, args)
        return Problem(StackedGradients(losses), prox, args=args)
    if not isinstance(losses, Sequence) or not losses:
        raise TypeError(
            "`losses` must be a list with one function for each player, or one function that "
            "returns every player's loss."
        )
    for loss in losses:
        require_callable(loss, "losses", "loss(z, *args) for each player")
        _require_signature(loss, args)
    return Problem(PlayerGradients(tuple(losses)), prox, args=args)


def _require_signature(loss: Callable[..., Array], args: tuple[Any, ...]) -> None:
    if not isinstance(args, tuple):
        return  # `Problem` has a better message.
    try:
        inspect.signature(loss, follow_wrapped=False).bind(None, *args)
    except ValueError:  # Some built-in functions do not tell their signature.
        return
    except TypeError as error:
        raise TypeError(
            f"A loss is called as `loss(z, *args)`, with all the strategies in z and {len(args)} "
            f"further argument(s), but this one does not fit: {error}. For two players write "
            "`def loss(z): x, y = z; ...`."
        ) from error
