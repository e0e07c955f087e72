"""Proofs that a quadratic program has no solution (Farkas 1902).

Each comes from another program with the same pattern, which always has a solution. The first
minimises the squared violation of the rows, and its multipliers prove infeasibility if they are
not zero. The second finds the direction of steepest descent that no bound or curvature stops.
Neither is trusted: what it returns is checked against the original. It must hold for points of
any size, once the data are changed by no more than their rounding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._flat.problem import FlatProblem
from ..._linalg.sparse import Sparse
from ..._util.arrays import Flag, Matrix, Vector, eps
from ..._util.inputs import is_float
from .model import Model, model_of

ORIGINAL, NEAREST, DESCENT = range(3)
_CANCELS_WITHIN = 4  # roundings of its terms: those of the data, the ray and their product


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
    """The margin by which a certificate must hold, beside its own terms."""
    return max(eps(z) ** 0.75, 1e-9)


def is_feasible(model: Model, nearest: Vector) -> Flag:
    z = jnp.where(model.is_dual, 0, nearest)
    F, J = model.linearise(z)
    allowed = _tolerance(z) * (abs(J) @ jnp.abs(z) + 1e-3 * jnp.max(jnp.abs(z)))
    return jnp.all(~model.is_dual | (jnp.abs(model.error(z, F)) <= allowed))


def _pruned(J: Matrix | Sparse, x: Vector, is_barred: Callable) -> tuple[Vector, Vector, Flag]:
    """x without its specks, Jx without its rounding, and whether no entry of that `is_barred`.

    An entry of Jx counts as zero only if it cancels to the rounding of its own terms. However
    small it is otherwise, a point far enough out would overcome it. So a speck in x, which cancels
    nothing, spoils the certificate, and we drop those that meet in a barred entry.
    """
    is_small = jnp.abs(x) <= eps(x) ** 0.5 * jnp.max(jnp.abs(x))

    def prune(search: tuple) -> tuple:
        x, push = search[0], J @ search[0]
        push = jnp.where(jnp.abs(push) <= _CANCELS_WITHIN * eps(x) * (abs(J) @ jnp.abs(x)), 0, push)
        is_speck = is_small & (x != 0) & (abs(J) @ is_barred(push).astype(x.dtype) > 0)
        return jnp.where(is_speck, 0, x), push, jnp.any(is_speck)

    x, push, _ = lax.while_loop(lambda search: search[2], prune, (x, x, jnp.array(True)))
    return x, push, ~jnp.any(is_barred(push))


def proves(model: Model, found: Vector, which: Array) -> Flag:
    """Whether what was `found` for a variant proves the program infeasible, or unbounded.

    Either takes one side of the point as a ray, along which the other side meets no bound.
    """
    is_dual, tolerance = model.is_dual, _tolerance(found)
    is_ray = is_dual == (which == NEAREST)
    q, J = model.linearise(jnp.zeros_like(found))

    def is_barred(push: Vector) -> Array:
        # A multiplier's push must meet a bound on z. A move of z must not meet that of a row.
        is_bounded = jnp.isfinite(jnp.where(push < 0, model.upper, model.lower))
        return (
            ~is_ray & (push != 0) & jnp.where(is_dual, is_bounded, model.is_flipped | ~is_bounded)
        )

    ray, push, is_clear = _pruned(J, jnp.where(is_ray, found, 0), is_barred)
    size, length = abs(J) @ jnp.abs(ray), jnp.max(jnp.abs(ray))

    # Infeasible: yᵀAz is larger everywhere in the box than the rows' bounds allow.
    z = jnp.abs(jnp.where(is_dual, 0, found))
    terms = _support(model, jnp.where(is_dual, ray, -push))
    is_apart = jnp.sum(terms) < -4 * tolerance * (jnp.sum(jnp.abs(terms)) + size @ z)
    # A violation as small as the rounding of z is noise in the data.
    is_infeasible = is_apart & (_softness(model.problem) * length > tolerance * jnp.max(z))

    # Unbounded: the objective has no curvature along the ray, and falls.
    is_flat = ray @ push <= _CANCELS_WITHIN * eps(ray) * jnp.abs(ray) @ size
    slope = q @ ray + jnp.sum(jnp.where(model.is_flipped, _support(model, ray), 0))
    falls = slope < -16 * tolerance * jnp.abs(q) @ jnp.abs(ray)
    is_unbounded = is_flat & falls & (length > tolerance * jnp.max(jnp.abs(q)))
    return is_clear & jnp.where(which == NEAREST, is_infeasible, is_unbounded)
