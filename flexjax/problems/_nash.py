"""Games with any number of players, from their losses."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, PyTree

from .._operators.players import PlayerGradients, StackedGradients
from .._problem import Problem
from .._util.inputs import require_callable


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
