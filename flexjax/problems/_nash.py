"""Games with any number of players, from their losses."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, PyTree

from .._operators.players import PlayerGradients
from .._problem import Problem
from .._util.inputs import require_callable


def nash(
    losses: Sequence[Callable[..., Array]], prox: PyTree = None, *, args: tuple[Any, ...] = ()
) -> Problem:
    """Each player minimises their own loss over their own strategy.

    z is a tuple with one strategy, any pytree, for each player; pass it as `z0` to `solve`.
    Each loss must be convex in its player's strategy. That alone does not make the game
    monotone: `flexjax.check` tests it.

    Args:
        losses: One scalar function `loss(z, *args)` for each player.
        prox: A tuple with one prox, or `None`, for each player. A single prox acts on all
            the strategies together, as a shared constraint.
        args: Further arguments to every loss.
    """
    if not isinstance(losses, Sequence) or not losses:
        raise TypeError("`losses` must be a list with one function for each player.")
    for loss in losses:
        require_callable(loss, "losses", "loss(z, *args) for each player")
    return Problem(PlayerGradients(tuple(losses)), prox, args=args)
