"""Games in which a player's constraints depend on what the others do."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._flat.flatten import flatten
from .._operators.generalized import GeneralizedKKT, Profile
from .._problem import Problem
from .._util.inputs import as_arrays, require_callable
from ..prox._separable import FreeMultipliers, Multipliers
from ._constrained import prox_like
from ._nash import nash

Constraint = Callable[..., PyTree] | None


def generalized_nash(
    losses: Sequence[Callable[..., Array]] | Callable[..., Array],
    z0: PyTree,
    prox: PyTree = None,
    *,
    ineq: Sequence[Constraint] | None = None,
    eq: Sequence[Constraint] | None = None,
    shared_ineq: Constraint = None,
    shared_eq: Constraint = None,
    args: tuple[Any, ...] = (),
) -> Problem:
    """A game whose players have constraints of their own, and constraints that all share.

    The value has `.z`, and the multipliers `.ineq`, `.eq`, `.shared_ineq` and `.shared_eq`. With
    proxes that are boxes, success means a local equilibrium. If two players own the same
    constraint, the equilibria are seldom isolated, and the start decides which one is found.

    Args:
        losses: As in `nash`.
        z0: The start, with one strategy for each player.
        prox: As in `nash`.
        ineq: For each player, `None` or a smooth function `ineq(z, *args)` ≤ 0 of all strategies.
            It returns any pytree of arrays. Only that player must keep it, and has its multiplier.
        eq: The same for equations.
        shared_ineq: One such function that binds every player, with one multiplier for all.
        shared_eq: The same for equations.
        args: Further arguments to every loss and constraint.
    """
    game = nash(losses, prox, args=args)
    flat, z0 = flatten(game, z0)
    layout, args = flat.layout, as_arrays(args)
    count = int(game.F.owners(z0).max()) + 1  # pyright: ignore[reportFunctionMemberAccess]
    for name, constraint in (("shared_ineq", shared_ineq), ("shared_eq", shared_eq)):
        if constraint is not None:
            require_callable(constraint, name, f"{name}(z, *args)")
    own = _for_each_player(ineq, "ineq", count), _for_each_player(eq, "eq", count)
    F = GeneralizedKKT(game.F, *own, shared_ineq, shared_eq)  # pyright: ignore[reportArgumentType]
    shapes = jax.eval_shape(lambda v: F.constraints(layout.unflatten(v), args), layout.vector)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, layout.dtype), shapes)
    proxes = Profile(prox_like(prox, z0), *(Multipliers(), FreeMultipliers()) * 2)
    return Problem(F, proxes, args=args, start=Profile(z0, *zeros))


def _for_each_player(constraints: Any, name: str, count: int) -> tuple[Constraint, ...] | None:
    if constraints is None:
        return None
    if not isinstance(constraints, Sequence) or len(constraints) != count:
        raise ValueError(
            f"`{name}` must be a list with a function or `None` for each of the {count} players. "
            f"Give a constraint that all share as `shared_{name}`."
        )
    for constraint in filter(lambda x: x is not None, constraints):
        require_callable(constraint, name, f"{name}(z, *args), or `None`, for each player")
    return tuple(constraints)
