"""Proofs that a quadratic program has no solution (Farkas 1902).

Each comes from another program with the same pattern, which always has a solution. The first
minimises the squared violation of the rows, and its multipliers prove infeasibility if they are
not zero. The second finds the direction of steepest descent that no bound or curvature stops.
Neither is trusted: what it returns is checked against the original, allowing for rounding.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._flat.problem import FlatProblem
from .._util.arrays import Flag, Vector, eps
from .._util.inputs import is_float
from .model import Model, model_of

ORIGINAL, NEAREST, DESCENT = range(3)


def _softness(problem: FlatProblem) -> float:
    """A row's violation over its multiplier, in the first program.

    It is small, so that the shift which steadies the factorisation hides only the very gentlest
    slopes of the violation.
    """
    return eps(problem.layout) ** 0.25


def variant(problem: FlatProblem, which: Array) -> Model:
    """The program, or one of the two that prove something about it."""
    program: Any = problem.operator
    is_dual, dtype = problem.where(lambda prox: prox.is_dual), problem.layout.dtype
    curvature = jnp.array([1, 0, eps(problem.layout) ** -0.8], dtype)[which]
    is_shifted = (which != ORIGINAL) & (is_dual == (which == NEAREST))
    shift = jnp.where(which == NEAREST, _softness(problem), 1) * is_shifted.astype(dtype)
    program = dataclasses.replace(
        program,
        P=jax.tree.map(lambda x: curvature * x if is_float(x) else x, program.P),
        q=jnp.where(which == NEAREST, 0, program.q),
        shift=problem.over_units(problem.over_units(shift)),
    )
    model = model_of(dataclasses.replace(problem, operator=program))
    is_penalty = model.is_flipped & ~is_dual
    is_zeroed = jnp.where(is_penalty, which == NEAREST, which == DESCENT)
    bound = lambda x: jnp.where(is_zeroed & jnp.isfinite(x), 0, x)
    return model._replace(lower=bound(model.lower), upper=bound(model.upper))


def _support(model: Model, x: Vector) -> Vector:
    """Each entry's most of x times a number between its bounds."""
    return x * jnp.where(x > 0, model.upper, jnp.where(x < 0, model.lower, 0))


def _tolerance(z: Vector) -> float:
    return max(eps(z) ** 0.75, 1e-9)


def is_feasible(problem: FlatProblem, nearest: Vector) -> Flag:
    model = model_of(problem)
    is_dual = model.is_dual
    z = jnp.where(is_dual, 0, nearest)
    F, J = model.linearise(z)
    allowed = _tolerance(z) * (abs(J) @ jnp.abs(z) + 1e-3 * jnp.max(jnp.abs(z)))
    return jnp.all(~is_dual | (jnp.abs(model.error(z, F)) <= allowed))


def proves_infeasible(problem: FlatProblem, nearest: Vector) -> Flag:
    """Whether yᵀAz is larger everywhere in the box than the rows' bounds allow."""
    model, tolerance = model_of(problem), _tolerance(nearest)
    is_dual = model.is_dual
    y, z = jnp.where(is_dual, nearest, 0), jnp.where(is_dual, 0, nearest)
    J = model.linearise(y)[1]
    size = abs(J) @ jnp.abs(y) + 1e-3 * jnp.max(jnp.abs(y))
    slopes = jnp.where(jnp.abs(J @ y) <= tolerance * size, 0, J @ y)
    in_box = jnp.where(model.is_flipped & (slopes != 0), jnp.inf, _support(model, -slopes))
    terms = jnp.where(is_dual, _support(model, y), in_box)
    rounding = 4 * tolerance * (jnp.sum(jnp.abs(terms)) + size @ jnp.abs(z))
    # A violation as small as the rounding of z is noise in the data.
    is_large = _softness(problem) * jnp.max(jnp.abs(y)) > tolerance * jnp.max(jnp.abs(z))
    return is_large & (jnp.sum(terms) < -rounding)


def proves_unbounded(problem: FlatProblem, descent: Vector) -> Flag:
    """Whether the objective falls for ever along this direction, which the box allows."""
    model, tolerance = model_of(problem), _tolerance(descent)
    is_dual = model.is_dual
    d = jnp.where(is_dual, 0, descent)
    q, J = model.linearise(jnp.zeros_like(d))
    length = jnp.max(jnp.abs(d))

    def is_ray(d: Vector) -> Flag:
        push, size = J @ d, abs(J) @ jnp.abs(d)
        meets_bound = is_dual & jnp.isfinite(jnp.where(push < 0, model.upper, model.lower))
        stays_feasible = ~meets_bound | (jnp.abs(push) <= tolerance * (size + 1e-3 * length))
        is_flat = d @ push <= 4 * eps(d) * jnp.abs(d) @ size
        slope = q @ d + jnp.sum(jnp.where(model.is_flipped, _support(model, d), 0))
        falls = slope < -16 * tolerance * jnp.abs(q) @ jnp.abs(d)
        return jnp.all(stays_feasible) & is_flat & falls

    # The least entries may be specks of rounding, or may be needed.
    swept = jnp.where(jnp.abs(d) <= 10 * tolerance * length, 0, d)
    return (length > tolerance * jnp.max(jnp.abs(q))) & (is_ray(d) | is_ray(swept))
