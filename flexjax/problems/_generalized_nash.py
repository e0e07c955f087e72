"""Games in which a player's constraints depend on what the others do."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._flat.flatten import flatten
from .._losses import AbstractConstrained, AbstractPlayers
from .._problem import Problem
from .._util.inputs import as_arrays, require_callable
from .._util.layout import Layout
from ..prox._separable import FreeMultipliers, Multipliers
from ._constrained import evaluated, prox_like, without_infinity
from ._nash import nash

Constraint = Callable[..., PyTree] | None


class Profile(NamedTuple):
    """The unknown of `generalized_nash`. Multipliers are shaped like their constraints."""

    z: PyTree
    ineq: PyTree  # a tuple with an entry for each player, or None
    eq: PyTree
    shared_ineq: PyTree
    shared_eq: PyTree


jax.export.register_namedtuple_serialization(Profile, serialized_name="flexjax.Profile")


class GeneralizedKKT(AbstractConstrained):
    F: AbstractPlayers
    ineq: tuple[Constraint, ...] | None
    eq: tuple[Constraint, ...] | None
    shared_ineq: Constraint
    shared_eq: Constraint

    def constraints(self, z: PyTree, args: tuple) -> tuple[PyTree, ...]:
        z = self.F.as_given(z)
        at = lambda f: None if f is None else evaluated(lambda z: f(z, *args), z)
        ineq, eq = (None if each is None else tuple(map(at, each)) for each in (self.ineq, self.eq))
        return (
            without_infinity(ineq),
            eq,
            without_infinity(at(self.shared_ineq)),
            at(self.shared_eq),
        )

    def __call__(self, point: Profile, *args: Any) -> Profile:
        if not isinstance(point, Profile):
            raise ValueError(
                "A `generalized_nash` problem also solves for multipliers. Leave `z0` out of "
                "`solve`, or pass an earlier `solution.value`."
            )
        layout = Layout.of(point.z, jax.tree.leaves(eqx.filter(point.z, eqx.is_array))[0].dtype)
        values, pull = jax.vjp(
            lambda v: self.constraints(layout.unflatten(v), args), layout.flatten(point.z)
        )
        owners, strategies = self._multipliers_owners(point), self.F.owners(point.z)

        def of_constraints(player: Array) -> Array:
            """The constraints' part of the gradient of this player's Lagrangian."""
            own = lambda y, k, row: jnp.where((k == player) | (k < 0), y, 0).astype(row.dtype)
            (push,) = pull(jax.tree.map(own, point[1:], owners, values))
            return jnp.where(strategies.astype(np.int32) == player, push, 0)

        pushes = jax.vmap(of_constraints)(jnp.arange(strategies.max() + 1, dtype=jnp.int32))
        field = layout.flatten(self.F(point.z, *args)) + jnp.sum(pushes, axis=0)  # pyright: ignore
        return Profile(layout.unflatten(field), *jax.tree.map(jnp.negative, values))

    def _multipliers_owners(self, point: Profile) -> tuple[PyTree, ...]:
        marked = lambda k, tree: jax.tree.map(lambda y: np.full(np.shape(y), k, np.int32), tree)
        own = (x and tuple(marked(*pair) for pair in enumerate(x)) for x in (point.ineq, point.eq))
        return *own, *marked(-1, point[3:])

    def owners(self, point: Profile) -> np.ndarray:
        multipliers = jax.tree.leaves(self._multipliers_owners(point))
        return np.concatenate([self.F.owners(point.z), *map(np.ravel, multipliers)])

    def loss(self, player: int, point: Profile, args: tuple) -> Array:
        return self.F.loss(player, point.z, args)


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
