"""The optimality conditions of a problem with constraints."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .players import AbstractPlayers


class PrimalDual(NamedTuple):
    """The unknown of a `constrained` problem."""

    z: PyTree
    ineq: PyTree  # the multipliers, shaped like the constraints; None without them
    eq: PyTree


jax.export.register_namedtuple_serialization(PrimalDual, serialized_name="flexjax.PrimalDual")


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


class KKT(AbstractConstrained):
    """F with constraints that all players share."""

    F: Callable[..., PyTree]
    ineq: Callable[[PyTree], PyTree] | None
    eq: Callable[[PyTree], PyTree] | None

    @property
    def players(self) -> Any:
        inner = self.F.players if isinstance(self.F, AbstractConstrained) else self.F
        return inner if isinstance(inner, AbstractPlayers | AbstractConstrained) else None

    def owners(self, point: PrimalDual) -> np.ndarray:
        multipliers = sum(np.size(x) for x in jax.tree.leaves(point[1:]))
        return np.r_[self.F.owners(point.z), np.full(multipliers, -1)]  # pyright: ignore

    def loss(self, player: int, point: PrimalDual, args: tuple) -> Array:
        return self.F.loss(player, point.z, args)  # pyright: ignore

    def constraints(self, z: PyTree) -> tuple[PyTree, PyTree]:
        return without_infinity(evaluated(self.ineq, z)), evaluated(self.eq, z)

    def __call__(self, point: PrimalDual, *args: Any) -> PrimalDual:
        if not isinstance(point, PrimalDual):
            raise ValueError(
                "A constrained problem also solves for multipliers. Leave `z0` out of `solve`, "
                "or pass an earlier `solution.value`."
            )
        values, pull = eqx.filter_vjp(self.constraints, point.z)
        cast = lambda multiplier, value: multiplier.astype(value.dtype)
        (of_constraints,) = pull(jax.tree.map(cast, (point.ineq, point.eq), values))
        add = lambda p, F: None if p is None else F + p
        F = self.F(point.z, *args)
        field = jax.tree.map(add, of_constraints, F, is_leaf=lambda x: x is None)
        return PrimalDual(field, *jax.tree.map(jnp.negative, values))


def owners_of(F: Any, z: PyTree) -> np.ndarray | None:
    """The player of each entry of the flat z. None if F was not built from losses."""
    has_losses = isinstance(F, AbstractConstrained) and F.players is not None
    return F.owners(z).astype(np.int32) if has_losses or isinstance(F, AbstractPlayers) else None


def without_infinity(rows: PyTree) -> PyTree:
    """An inequality with an infinite bound always holds. As a constant it has no derivative."""
    return jax.tree.map(lambda x: jnp.where(x == -jnp.inf, -1, x), rows)


def evaluated(constraint: Callable[[PyTree], PyTree] | None, z: PyTree) -> PyTree:
    if constraint is None:
        return None
    values = constraint(z)
    if any(jnp.result_type(x) == jnp.bool_ for x in jax.tree.leaves(values)):
        raise TypeError("A constraint must return numbers: for a ≤ b return `a - b`.")
    is_numbers = isinstance(values, list) and all(jnp.ndim(x) == 0 for x in values)
    return jnp.asarray(values) if is_numbers else values
