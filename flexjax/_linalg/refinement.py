"""Iterative refinement, which turns any rough inverse into a checked solution."""

import jax.numpy as jnp
from jax import lax

from .._util.arrays import Count, Mask, Vector, eps, largest_on_side
from .base import Linear
from .sensitivity import Flatness

_MOST_PASSES = 40


def refined(
    apply: Linear, rough: Linear, b: Vector, flatness: Count, is_dual: Mask | None = None
) -> Vector:
    """The x with `apply(x) = b`, to a third of the digits at least, or else NaN.

    The largest entry of b is 1. A correction measures the error that it removes. Multipliers can
    be far larger than the unknowns, so each side is judged apart, for slopes of about 1.
    """
    precision = eps(b)

    def refine(search: tuple) -> tuple:
        x, left, last, before, passes_left = search
        change = rough(left)
        x = x + change
        beside = jnp.maximum(largest_on_side(x, is_dual), precision**2 if is_dual is None else 1)
        size = jnp.max(jnp.abs(change) / beside)
        # The two sides take turns to shrink, so one pass without progress means nothing.
        goes_on = (size > precision**0.6) & (size < 0.9 * jnp.maximum(last, before))
        # Each pass must round differently, or rounding could hold x still at a wrong point.
        scale = 1 + passes_left.astype(b.dtype) / 47
        left = b - apply(scale * x) / scale
        return x, left, size, last, jnp.where(goes_on, passes_left - 1, 0)

    infinite = jnp.full((), jnp.inf, b.dtype)
    start = jnp.zeros_like(b), b, infinite, infinite, jnp.int32(_MOST_PASSES)
    x, left, size, before, _ = lax.while_loop(lambda search: search[4] > 0, refine, start)

    # Corrections that have stopped shrinking are rounding, and one of those can be small by luck.
    size = jnp.where(size <= precision**0.6, size, jnp.maximum(size, before))
    miss, limit = jnp.max(jnp.abs(left)), 0.4 * precision ** (1 / 3)
    # Along a slope that is too gentle for the factor, a correction is only a sliver of the error.
    has_settled = size <= jnp.where(flatness == Flatness.DOUBTFUL.value, 4 * precision, limit)
    # A factor that is too stiff makes small corrections too, but leaves a residual.
    has_settled &= miss <= limit * jnp.maximum(jnp.max(jnp.abs(x)), 1)
    # In a singular direction the corrections are rounding, and never end.
    is_consistent = (flatness == Flatness.SINGULAR.value) & (miss <= precision**0.7)
    return jnp.where(has_settled | is_consistent, x, jnp.nan)
