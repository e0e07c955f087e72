"""The iterate, its start, and the longest step that keeps it interior.

Each bound has a slack and a multiplier, both positive. Arrays with two rows hold the lower bounds
in the first and the upper bounds in the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._jax.sums import maxima
from ...._util.arrays import Flag, Matrix, Scalar, Vector, all_finite, divide, irregular
from ..bounds import Active, BoundedModel

_MOST_HALVINGS = 40


class Iterate(NamedTuple):
    """A point, or a direction from one."""

    z: Vector
    slacks: Matrix  # 1 where there is no bound
    multipliers: Matrix  # 0 there

    @property
    def gap(self) -> Scalar:
        return jnp.vdot(self.slacks, self.multipliers)

    @property
    def multiplier_over_slack(self) -> Vector:
        """How fast the net multiplier of each entry grows as its bounded part does."""
        return self.multipliers[0] / self.slacks[0] + self.multipliers[1] / self.slacks[1]

    def moved(self, direction: "Iterate", length: Scalar) -> "Iterate":
        return Iterate(*(x + length * dx for x, dx in zip(self, direction, strict=True)))


class Residuals(NamedTuple):
    """All that is left of the optimality conditions, apart from complementarity."""

    stationarity: Vector  # the multiplier that F asks for, less that of the bounds
    slacks: Matrix  # the true distance to each bound, less its slack


def signed(x: Vector) -> Matrix:
    return jnp.stack([x, -x])


def net(multipliers: Matrix) -> Vector:
    return multipliers[1] - multipliers[0]


def _distances(model: BoundedModel, x: Vector) -> Matrix:
    return jnp.where(model.has_bound, jnp.stack([x - model.lower, model.upper - x]), 1)


def residuals(model: BoundedModel, at: Iterate, F: Vector) -> Residuals:
    """Equal bounds have no slack, so their residual stands in the place of stationarity."""
    x, multiplier = model.swap(at.z, -F)
    stationarity = jnp.where(model.is_fixed, x - model.lower, multiplier - net(at.multipliers))
    return Residuals(stationarity, _distances(model, x) - at.slacks)


def longest_step(at: Iterate, direction: Iterate) -> Scalar:
    """To the first slack or multiplier that reaches zero, and at most 2."""
    rates = -direction.slacks / at.slacks, divide(-direction.multipliers, at.multipliers)
    return 1 / jnp.maximum(*maxima(*(jnp.maximum(x, 0.5).ravel() for x in rates)))


def predicted_active_set(model: BoundedModel, at: Iterate, direction: Iterate) -> Active:
    """The bounds whose slack vanishes faster than their multiplier (Tapia 1980)."""
    rates = direction.slacks / at.slacks, divide(direction.multipliers, at.multipliers)
    return model.active_set(rates[0] < rates[1])


def first_iterate(
    model: BoundedModel, z: Vector, size: Scalar, depth: Scalar | float
) -> tuple[Iterate, Vector]:
    """A point near z and inside its bounds, and F there. `size` is that of the data."""
    product = size**2
    if model.is_affine:
        z = model.projected(z)
        missed = jnp.abs(model.error(z, model.F(z)))
        # The steps are short until the slacks are as large as the residuals that they must remove.
        sides = (
            jnp.maximum(jnp.where(side, missed, 0), size)
            for side in (model.is_dual, ~model.is_dual)
        )
        length, cost = maxima(*sides)
        size, product = jnp.where(model.is_dual == model.is_flipped, length, cost), length * cost
    inset = depth * jnp.minimum(size, 0.25 * (model.upper - model.lower))

    def inside(share: Scalar) -> tuple[Vector, Vector, Scalar]:
        # From a start that is exactly symmetric, as when two players meet head-on, the iterates
        # would stay symmetric, and could only reach a saddle.
        nudged = z if model.is_affine else z + 1e-3 * share * inset * irregular(z, 1)
        pushed = jnp.clip(nudged, model.lower + share * inset, model.upper - share * inset)
        pushed = jnp.where(model.is_flipped, model.projected(z), pushed)
        return pushed, model.F(pushed), share

    def is_outside_the_domain(found: tuple[Vector, Vector, Scalar]) -> Flag:
        return ~all_finite(found[1]) & (found[2] > 0.5**_MOST_HALVINGS)

    untried = z, jnp.full_like(z, jnp.nan), jnp.full((), 2, z.dtype)
    z, F, _ = lax.while_loop(is_outside_the_domain, lambda found: inside(found[2] / 2), untried)
    x, multiplier = model.swap(z, -F)
    least = jnp.where(model.has_bound, jnp.where(model.is_flipped, size, 0)[None], 0)
    slacks = jnp.maximum(_distances(model, x), least)
    # A far bound gets a small multiplier, so that it does not outweigh all the other products.
    even = product / slacks
    multipliers = jnp.clip(-signed(multiplier), even, 100 * even)
    return Iterate(z, slacks, jnp.where(model.has_bound, multipliers, 0)), F
