"""How far a point is from the solution, by products with the Jacobian alone.

A Newton step measures that distance. But a Krylov method leaves out the flat directions unless the
right-hand side makes it go there, and after a warm start the error may not. So we add a random
error of the same size, and solve until less is left than any one direction's share of that.

On a singular Jacobian that never happens. The step is then one of least squares on the real error,
and what it leaves must lie along directions with no slope at all.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._jax.branches import unless
from ..._linalg.base import Linear
from ..._linalg.krylov import bicgstab
from ..._linalg.lsqr import lsqr
from ..._util.arrays import Count, Flag, Scalar, Vector, divide, greatest, irregular, norm

WELL_CONDITIONED = 300
_SHARE = 0.03  # of one direction's part of the random error, which the solve may leave


class Distance(NamedTuple):
    relative: Scalar  # to the size of each unknown, for the worst of them
    condition: Scalar  # that distance over the relative error which caused it
    is_regular: Flag  # whether the first solve sufficed
    products: Count


class Linearisation(NamedTuple):
    apply: Linear  # the Jacobian on the active set
    project: Linear  # onto that set
    has_transpose: bool
    is_rotation: bool  # whether it is known to be so skew that only least squares will converge


def distance_from(
    K: Linearisation, error: Vector, terms: Vector, sizes: Vector, precision: float, budget: Count
) -> Distance:
    """Each of the two solves may take `budget` steps."""
    worst = lambda x: greatest(jnp.where(x == 0, 0, jnp.abs(x) / sizes))
    pattern = K.project(terms * irregular(error, 1))
    scale = jnp.max(jnp.abs(error) + precision * terms)  # This keeps squares from underflowing.
    error, rounding = divide(error, scale), divide(precision * pattern, scale)
    share = _SHARE / error.size**0.5

    def by_least_squares() -> tuple[Scalar, Count]:
        b = error + rounding / 2
        if not K.has_transpose:
            rough = bicgstab(K.apply, error, 0.1 * norm(error), budget)
            return worst(scale * rough.x), 2 * rough.steps
        end = lsqr(K.apply, b, budget, share * norm(rounding))
        # What is left after the last step would move the solution by itself over its slope.
        beyond = jnp.where(end.is_right, 0, divide(1, end.slope, jnp.inf))
        return worst(scale * end.x) + beyond * worst(scale * (b - K.apply(end.x))), 2 * end.steps

    if K.is_rotation and K.has_transpose:
        relative, products = by_least_squares()
        return Distance(relative, jnp.ones_like(relative), jnp.array(False), products)
    noise = rounding * jnp.maximum(divide(norm(error), norm(rounding)), 0.5)
    found = bicgstab(K.apply, error + noise, share * norm(noise), budget, precision)
    relative = worst(scale * found.x)
    condition = divide(relative * norm(pattern), scale * norm(noise))
    # A singular direction, too, can answer, but only with a step that is huge beside its cause.
    is_regular = found.is_right & ((relative < 0.1) | (condition < WELL_CONDITIONED))
    budget = jnp.where(is_regular, 0, budget)
    relative, more = unless(is_regular, (relative, jnp.int32(0)), by_least_squares)
    # Least squares does not show the gentlest slope, so a singular Jacobian counts as a hard one.
    condition = jnp.where(is_regular, condition, 10 * WELL_CONDITIONED)
    return Distance(relative, condition, is_regular, 2 * found.steps + more)
