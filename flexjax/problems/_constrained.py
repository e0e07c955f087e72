"""Constraints that have no cheap projection, through their multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._flat.flatten import flatten
from .._problem import Problem
from .._util.inputs import as_arrays, require_callable
from ..prox._separable import FreeMultipliers, Multipliers


class PrimalDual(NamedTuple):
    """The unknown of a `constrained` problem."""

    z: PyTree
    ineq: PyTree  # the multipliers, shaped like the constraints; None without them
    eq: PyTree


jax.export.register_namedtuple_serialization(PrimalDual, serialized_name="flexjax.PrimalDual")


class _KKT(eqx.Module):
    F: Callable[..., PyTree]
    ineq: Callable[[PyTree], PyTree] | None
    eq: Callable[[PyTree], PyTree] | None

    def constraints(self, z: PyTree) -> tuple[PyTree, PyTree]:
        # A row with an infinite bound always holds. As a constant it has no derivative.
        without_infinity = lambda x: jnp.where(x == -jnp.inf, -1, x)
        return jax.tree.map(without_infinity, _evaluate(self.ineq, z)), _evaluate(self.eq, z)

    def __call__(self, point: PrimalDual, *args: Any) -> PrimalDual:
        if not isinstance(point, PrimalDual):
            raise ValueError(
                "A constrained problem also solves for multipliers. Leave `z0` out of `solve`, "
                "or pass an earlier `solution.value`."
            )
        values, pull = eqx.filter_vjp(self.constraints, point.z)
        cast = lambda multiplier, value: multiplier.astype(value.dtype)
        (pressure,) = pull(jax.tree.map(cast, (point.ineq, point.eq), values))
        add = lambda p, F: None if p is None else F + p
        F = self.F(point.z, *args)
        field = jax.tree.map(add, pressure, F, is_leaf=lambda x: x is None)
        return PrimalDual(field, *jax.tree.map(jnp.negative, values))


def _evaluate(constraint: Callable[[PyTree], PyTree] | None, z: PyTree) -> PyTree:
    if constraint is None:
        return None
    values = constraint(z)
    if any(jnp.result_type(x) == jnp.bool_ for x in jax.tree.leaves(values)):
        raise TypeError("A constraint must return numbers: for a ≤ b return `a - b`.")
    is_numbers = isinstance(values, list) and all(jnp.ndim(x) == 0 for x in values)
    return jnp.asarray(values) if is_numbers else values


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
    equilibrium, where all players face the same prices. The constraints hold to within the
    residual; only the prox holds exactly.

    Args:
        problem: The problem to constrain. Its `lipschitz` no longer applies and is dropped.
        z0: The start. `None` takes `problem.start`.
        ineq: A smooth convex function of z that returns any pytree of arrays. It does not
            receive `args`: close over its data, which derivatives and `vmap` reach too.
        eq: An affine function of z, given likewise.
    """
    for name, constraint in (("ineq", ineq), ("eq", eq)):
        if constraint is not None:
            require_callable(constraint, name, f"{name}(z)")
    flat, z0 = flatten(problem, z0)
    layout, F = flat.layout, _KKT(problem.F, ineq, eq)
    shapes = jax.eval_shape(lambda v: F.constraints(layout.unflatten(v)), layout.vector)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, layout.dtype), shapes)
    own = (
        type(z0)(problem.prox)
        if isinstance(problem.prox, list | tuple) and type(z0) in (list, tuple)
        else problem.prox
    )
    prox = PrimalDual(
        own, None if ineq is None else Multipliers(), None if eq is None else FreeMultipliers()
    )
    return Problem(F, prox, args=as_arrays(problem.args), start=PrimalDual(z0, *zeros))
