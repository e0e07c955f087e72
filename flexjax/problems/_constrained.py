"""Constraints that have no cheap projection, through their multipliers."""

from collections.abc import Callable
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
from ..prox._separable import FreeMultipliers, Multipliers


class PrimalDual(NamedTuple):
    """The unknown of a `constrained` problem."""

    z: PyTree
    ineq: PyTree  # the multipliers, shaped like the constraints; None without them
    eq: PyTree


jax.export.register_namedtuple_serialization(PrimalDual, serialized_name="flexjax.PrimalDual")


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


def prox_like(prox: PyTree, z0: PyTree) -> PyTree:
    """A list of proxes stands for a tuple, and the other way round, also inside a larger z."""
    is_sequence = isinstance(prox, list | tuple) and type(z0) in (list, tuple)
    return type(z0)(prox) if is_sequence else prox


def constrained(
    problem: Problem,
    z0: PyTree,
    *,
    ineq: Callable[[PyTree], PyTree] | None = None,
    eq: Callable[[PyTree], PyTree] | None = None,
) -> Problem:
    """Add the constraints ineq(z) ≤ 0 and eq(z) = 0 to a problem.

    The value of the new problem has `.z`, and the multipliers `.ineq` and `.eq`, with
    0 ∈ F(z) + ∂g(z) + ∇ineq(z)ᵀ`.ineq` + ∇eq(z)ᵀ`.eq`. In a game this is the variational
    equilibrium, where all players have the same multipliers. The constraints hold to within the
    residual; only the prox holds exactly.

    The constraints need not be convex. For a `nash` or `composite` problem whose proxes are boxes,
    success then means a local equilibrium or minimum, and a saddle ends with `Status.SADDLE`.
    That test needs forward derivatives, and a sparse Jacobian or at most 2,048 unknowns and rows.

    Args:
        problem: The problem to constrain. Its `lipschitz` no longer applies and is dropped.
        z0: The start. `None` takes `problem.start`.
        ineq: A smooth function of z that returns any pytree of arrays. It does not
            receive `args`: close over its data, which derivatives and `vmap` reach too.
        eq: A smooth function of z, given likewise.
    """
    for name, constraint in (("ineq", ineq), ("eq", eq)):
        if constraint is not None:
            require_callable(constraint, name, f"{name}(z)")
    flat, z0 = flatten(problem, z0)
    layout, F = flat.layout, KKT(problem.F, ineq, eq)
    shapes = jax.eval_shape(lambda v: F.constraints(layout.unflatten(v)), layout.vector)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, layout.dtype), shapes)
    own = prox_like(problem.prox, z0)
    prox = PrimalDual(
        own, None if ineq is None else Multipliers(), None if eq is None else FreeMultipliers()
    )
    return Problem(F, prox, args=as_arrays(problem.args), start=PrimalDual(z0, *zeros))
