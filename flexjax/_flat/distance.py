"""What a distance to the solution is measured against, and what can hide one."""

from typing import NamedTuple

import jax.numpy as jnp

from .._jax.sums import norms
from .._linalg.rank import System
from .._util.arrays import (
    Mask,
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    finite_or_zero,
    largest_on_side,
)
from .problem import FlatProblem


class Landmarks(NamedTuple):
    """Points that give a problem its sizes, in the user's units."""

    start: Vector  # projected, so that F is not asked for a value outside its domain
    origin: Vector  # the feasible point nearest zero
    F_at_origin: Vector


def landmarks(problem: FlatProblem, z0: Vector) -> Landmarks:
    # So short a step leaves a penalty without effect, and only projects.
    step = jnp.asarray(float(jnp.finfo(z0.dtype).tiny) ** 0.5, z0.dtype)
    start, origin = problem.prox(z0, step), problem.prox(jnp.zeros_like(z0), step)
    return Landmarks(jnp.where(all_finite(z0), start, jnp.nan), origin, problem.F(origin))


def scale_floor(problem: FlatProblem, start: Vector) -> Scalar:
    """A solution at the origin has no size of its own, so it takes one from the start."""
    in_users_units = jnp.minimum(jnp.abs(problem.times_scaling(start)), 1)
    return 0.01 * jnp.max(problem.over_scaling(in_users_units))


def largest_unknown(z: Vector, is_dual: Mask | None, floor: Scalar) -> Vector:
    """For each entry, the largest on its side: the unknowns', or the multipliers'.

    One side can vanish altogether beside the other, and then takes a small share of that.
    """
    least = jnp.maximum(eps(z) ** 0.5 * jnp.max(jnp.abs(z)), floor)
    return jnp.broadcast_to(jnp.maximum(largest_on_side(z, is_dual), least), z.shape)


def sizes_of(z: Vector, system: System, terms: Vector, largest: Vector, has_data: Mask) -> Vector:
    """An unknown's size is the least at which it would dominate its equations.

    Its own value will not do, since that can be near zero by chance. An equation such as z₁ = z₂
    has no data to give its unknowns a size, so they get a twentieth of the largest unknown's.
    """
    share = jnp.where(has_data, 100 * eps(z), 0.05).astype(z.dtype)
    rows = jnp.maximum(terms, share * system.spread(largest))
    sizes = divide(1, system.spread(jnp.where(system.is_moving, divide(1, rows), 0)))
    return jnp.maximum(jnp.where(sizes > 0, sizes, largest), jnp.abs(z))


def hidden_error(
    problem: FlatProblem, z: Vector, error: Vector, is_moving: Mask, marks: Landmarks
) -> Scalar:
    """The error at z, with its rounding, as a share of that at the origin.

    On a problem with no solution the iterates run off in a flat direction, in which F is constant.
    The terms grow and cancel, until any error looks small beside them. It does not beside the data.
    """
    there = problem.times_scaling(finite_or_zero(marks.F_at_origin))
    errors = (jnp.where(is_moving, x, 0) for x in (error, there))
    hidden, there, inner, outer = norms(*errors, problem.over_scaling(marks.origin), z)
    is_far = outer > 30 * inner  # A point that is not much larger than the origin hides no more.
    return jnp.where(is_far, divide(hidden, there), 0)
