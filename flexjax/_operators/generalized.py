"""The optimality conditions of a game in which players have constraints of their own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._util.layout import Layout
from .constrained import AbstractConstrained, evaluated, without_infinity
from .players import AbstractPlayers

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
