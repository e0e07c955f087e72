"""Proofs that a quadratic program has no solution (Farkas 1902).

What a method offers as one is never trusted, but checked here against the program. It must hold for
points of any size, once the data are changed by no more than their rounding.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linalg.sparse import Sparse
from ..._util.arrays import Flag, Matrix, Vector, divide
from .bounds import BoundedModel

_CANCELS_WITHIN = 8  # roundings of its terms: those of the data, the ray and their product
_MOST_PASSES = 500
# The scale of a proof of infeasibility: each row is violated by this much times its multiplier.
VIOLATION_PER_MULTIPLIER = 1e-4


def _support(model: BoundedModel, x: Vector) -> Vector:
    """Each entry's most of x times a number between its bounds."""
    return x * jnp.where(x > 0, model.upper, jnp.where(x < 0, model.lower, 0))


def _tolerance(model: BoundedModel) -> float:
    """The margin by which a certificate must hold, beside its own terms."""
    return max(model.data_eps**0.75, 1e-9)


def is_feasible(model: BoundedModel, nearest: Vector) -> Flag:
    z = jnp.where(model.is_dual, 0, nearest)
    F, J = model.linearise(z)
    allowed = _tolerance(model) * (abs(J) @ jnp.abs(z) + 1e-3 * jnp.max(jnp.abs(z)))
    return jnp.all(~model.is_dual | (jnp.abs(model.error(z, F)) <= allowed))


def _mended(
    J: Matrix | Sparse, x: Vector, is_barred: Callable, eps: float
) -> tuple[Vector, Vector, Flag]:
    """x and Jx without their round-off, and whether no entry of that `is_barred`.

    An entry of Jx counts as zero only if it cancels to the rounding of its own terms. However
    small it is otherwise, a point far enough out would overcome it. So round-off in x spoils the
    certificate, and we mend x where it meets a barred entry. Tiny parts that cancel nothing are
    dropped. A near miss is closed by the least relative change, as in Cimmino's method.
    """
    is_small = jnp.abs(x) <= eps**0.5 * jnp.max(jnp.abs(x))

    def mend(search: tuple) -> tuple:
        x, passes = search[0], search[3] + 1
        push, size = J @ x, abs(J) @ jnp.abs(x)
        push = jnp.where(jnp.abs(push) <= _CANCELS_WITHIN * eps * size, 0, push)
        miss = jnp.where(is_barred(push), divide(push, size), 0)
        is_near = jnp.abs(miss) <= eps**0.4
        is_dropped = is_small & (abs(J) @ (~is_near).astype(x.dtype) > 0)
        # J is skew between the two sides, so here it serves for its negated transpose.
        change = x * (J @ jnp.where(is_near, divide(miss, size), 0))
        mended = jnp.where(is_dropped, 0, x + x * change)
        goes_on = jnp.any(mended != x) & (passes < _MOST_PASSES)
        return jnp.where(goes_on, mended, x), push, goes_on, passes

    first = x, x, jnp.array(True), jnp.int32(0)
    x, push, *_ = lax.while_loop(lambda search: search[2], mend, first)
    return x, push, ~jnp.any(is_barred(push))


def proves(model: BoundedModel, found: Vector, is_of_rows: Flag | bool) -> Flag:
    """Whether `found` proves the program infeasible, if it `is_of_rows`, or else unbounded.

    Either takes one side of the point as a ray, along which the other side meets no bound.
    """
    is_dual, tolerance = model.is_dual, _tolerance(model)
    is_ray = is_dual == is_of_rows
    q, J = model.linearise(jnp.zeros_like(found))

    def is_barred(push: Vector) -> Array:
        # A multiplier's push must meet a bound on z. A move of z must not meet that of a row.
        is_bounded = jnp.isfinite(jnp.where(push < 0, model.upper, model.lower))
        return (
            ~is_ray & (push != 0) & jnp.where(is_dual, is_bounded, model.is_flipped | ~is_bounded)
        )

    ray, push, is_clear = _mended(J, jnp.where(is_ray, found, 0), is_barred, model.data_eps)
    size, length = abs(J) @ jnp.abs(ray), jnp.max(jnp.abs(ray))

    # Infeasible: yᵀAz is larger everywhere in the box than the rows' bounds allow.
    z = jnp.abs(jnp.where(is_dual, 0, found))
    terms = _support(model, jnp.where(is_dual, ray, -push))
    is_apart = jnp.sum(terms) < -tolerance * (jnp.sum(jnp.abs(terms)) + size @ z)
    # A violation as small as the rounding of the unknowns that take part is noise in the data.
    largest = jnp.max(jnp.where(size > 0, z, 0))
    is_infeasible = is_apart & (VIOLATION_PER_MULTIPLIER * length > tolerance * largest)

    # Unbounded: the objective has no curvature along the ray, and falls.
    is_flat = ray @ push <= _CANCELS_WITHIN * model.data_eps * jnp.abs(ray) @ size
    slope = q @ ray + jnp.sum(jnp.where(model.is_flipped, _support(model, ray), 0))
    falls = slope < -16 * tolerance * jnp.abs(q) @ jnp.abs(ray)
    is_unbounded = is_flat & falls & (length > tolerance * jnp.max(jnp.abs(q)))
    return is_clear & jnp.where(is_of_rows, is_infeasible, is_unbounded)
