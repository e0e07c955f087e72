"""Constraints that have no cheap projection, through their multipliers."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._flat.flatten import flatten
from .._operators.constrained import KKT, PrimalDual
from .._problem import Problem
from .._util.inputs import as_arrays, require_callable
from ..prox._separable import FreeMultipliers, Multipliers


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
