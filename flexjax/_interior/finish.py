"""Newton's method on a guess of the active bounds, which makes the zeros exact (Ye 1992)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._util.arrays import Scalar, Vector, all_finite, eps, norm
from .model import Mask, Model

Sides = Int[Array, " n"]  # −1 on the lower bound, 1 on the upper, 0 between them

_MOST_PASSES = 12


def sides_at(model: Model, z: Vector, F: Vector) -> Sides:
    """The guess that a point suggests. It may lie beyond a bound."""
    x, force = model.swap(z, -F)
    is_low = jnp.where(model.is_flipped & (force != 0), force < 0, (x <= model.lower))
    is_high = jnp.where(model.is_flipped & (force != 0), force > 0, (x >= model.upper))
    lets_go = lambda bound, inward: ~model.is_flipped & (x == bound) & inward
    is_low &= ~lets_go(model.lower, force > 0)
    is_high &= ~lets_go(model.upper, force < 0)
    return as_sides(model, jnp.stack([is_low, is_high]))


def as_sides(model: Model, is_active: Array) -> Sides:
    is_low, is_high = is_active[0] & model.has_lower, is_active[1] & model.has_upper
    return jnp.where(model.is_fixed | is_low, -1, is_high.astype(jnp.int32))


def is_moving(model: Model, sides: Sides) -> Mask:
    return (sides != 0) == model.is_flipped


def _bound(model: Model, sides: Sides) -> Vector:
    return jnp.where(sides < 0, model.lower, jnp.where(sides > 0, model.upper, 0))


def snapped(model: Model, z: Vector, sides: Sides) -> Vector:
    return jnp.where(is_moving(model, sides), z, _bound(model, sides))


def solve_on(
    model: Model, z: Vector, F: Vector, sides: Sides, solve: Callable[[Vector], Vector]
) -> tuple[Vector, Vector]:
    """From a `snapped` z, and F there, to where the moving entries' equations hold; and F there."""
    moves, xi = is_moving(model, sides), _bound(model, sides)

    def one_pass(known: tuple[Vector, Vector, Scalar, Array]) -> tuple:
        z, F, before, passes_left = known
        change = jnp.where(moves, solve(jnp.where(moves, F + xi, 0)), 0)
        size = norm(change)
        is_better = all_finite(change) & (size <= before)
        ahead = jnp.where(is_better, z - change, z)
        ahead = ahead if model.is_affine else _in_box(model, ahead)
        goes_on = (size < 0.7 * before) & jnp.any(jnp.abs(change) > 4 * eps(z) * jnp.abs(z))
        return ahead, model.F(ahead), size, jnp.where(goes_on, passes_left - 1, 0)

    start = z, F, jnp.full((), jnp.inf, z.dtype), jnp.int32(_MOST_PASSES)
    return lax.while_loop(lambda known: known[3] > 0, one_pass, start)[:2]


def _in_box(model: Model, z: Vector) -> Vector:
    """A nonlinear F may be undefined outside."""
    return jnp.where(model.is_flipped, z, jnp.clip(z, model.lower, model.upper))


def without_crossing(model: Model, z: Vector, sides: Sides) -> Vector:
    """A feasible z, in which no flipped entry has left its guessed side for the other."""
    has_crossed = model.is_flipped & ~model.is_fixed & (z * sides.astype(z.dtype) < 0)
    return model.feasible(jnp.where(has_crossed, 0, z))
