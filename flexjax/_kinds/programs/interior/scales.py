"""How large things are: the equilibration before the solve, and the scales at each point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ...._flat.probing import Slopes
from ...._flat.problem import FlatProblem
from ...._flat.scaling import rescale
from ...._jax.sums import maxima, sums
from ...._linalg.sparse import Sparse, assembled, spread
from ...._util.arrays import Flag, Mask, Matrix, Scalar, Vector, eps, finite_or_zero, power_of_two
from ..bounds import BoundedModel, model_of

_LEAST_SHARE_OF_DATA = 1e-4


def equilibrated(problem: FlatProblem, z: Vector) -> tuple[FlatProblem, Scalar, Flag]:
    """The problem with rows of equal length at z, the size of its data, and whether z solves it.

    Equal rows (Ruiz 2001) leave the scale of the objective open. We choose it so that the costs are
    about as large as the bounds and right-hand sides, and so the multipliers as the unknowns.
    """
    model = model_of(problem)
    F, J = model.linearise(z)
    J, is_dual = assembled(J), model.is_dual
    slopes = Slopes(F, lambda sizes: spread(J, sizes), True, 0)
    scaling = rescale(problem, z, slopes, is_start=True, balances=False).scaling

    # What is left of a row that z meets is round-off, and says nothing of the data's size.
    x, costs = model.swap(z, -F)[0], F - J @ jnp.where(is_dual, z, 0)
    gaps = jnp.stack([x - model.lower, model.upper - x])
    gaps = jnp.where((is_dual == model.is_flipped)[None], gaps, jnp.where(is_dual, F, 0)[None])
    noise = 1e-5 * jnp.where(is_dual, abs(J) @ jnp.abs(z), jnp.abs(z))
    gaps = jnp.where(
        jnp.abs(gaps) > noise[None], gaps * jnp.where(is_dual, scaling, 1 / scaling)[None], 0
    )
    # A start that follows a reference often lies at its cost's minimum, so its slope is round-off.
    # The slope that matters is then the one that the cost will have once the constraints are met.
    curvatures = lambda sizes: abs(J) @ jnp.where(is_dual, 0, sizes)
    costs = jnp.where(jnp.abs(costs) > 1e-5 * curvatures(jnp.abs(z)), jnp.abs(costs), 0)
    to_come = jnp.zeros_like(costs)
    if not model.is_affine:
        violation = jnp.max(jnp.where(is_dual, jnp.abs(model.error(z, F)) * scaling, 0))
        to_come = 0.1 * violation * curvatures(scaling)
    of_unknowns = lambda x: jnp.pad(jnp.where(is_dual, 0, x * scaling), (0, z.size))
    # These are averaged apart, or a slight violation would drag the real costs' mean down.
    length, *costs = _typical(jnp.stack([gaps.ravel(), of_unknowns(costs), of_unknowns(to_come)]))
    cost = jnp.maximum(*costs)
    length, cost = jnp.where(length > 0, length, cost), jnp.where(cost > 0, cost, length)
    factor = power_of_two(jnp.sqrt(jnp.where(jnp.any(is_dual) & (cost > 0), length / cost, 1)))
    # The scaling leaves the solve in the user's dtype, so it must fit float32's range.
    scaling = jnp.clip(scaling * jnp.where(is_dual, 1 / factor, factor), 2.0**-100, 2.0**100)
    size = jnp.where(cost > 0, jnp.sqrt(length * cost), 1)
    return dataclasses.replace(problem, scaling=scaling), size, jnp.all(model.error(z, F) == 0)


def _typical(x: Matrix) -> Vector:
    """Each row's geometric mean without outliers, such as a bound of 1e20 that stands for none."""
    logs = jnp.log2(jnp.abs(x))
    mean = lambda counts: jnp.divide(*sums(jnp.where(counts, logs, 0), counts.astype(x.dtype)))
    is_real = jnp.abs(logs) < 48
    rough = mean(is_real)
    near = mean(is_real & (jnp.abs(logs - rough[:, None]) < 16))
    return finite_or_zero(jnp.exp2(jnp.where(jnp.isnan(near), rough, near)))


class Scales(NamedTuple):
    """At one point. The unknowns are one side of the problem, and the multipliers the other."""

    terms: Vector  # the size of the terms that make up each entry of F
    is_dual: Mask
    primal: Scalar  # the largest unknown, which is also the scale of the constraints' rows
    dual: Scalar  # the largest terms in an unknown's row, which is also the multipliers' scale
    given_length: Scalar  # the largest right-hand side or bound that takes effect
    given_cost: Scalar  # the largest constant in an unknown's row that does
    floor: Scalar  # of `primal` and `dual`

    @property
    def of_z(self) -> Vector:
        """For each entry of z, the scale of its side."""
        return jnp.where(self.is_dual, self.dual, self.primal)

    @property
    def of_F(self) -> Vector:
        """For each entry of F, the scale of its side."""
        return jnp.where(self.is_dual, self.primal, self.dual)

    @property
    def data(self) -> Vector:
        """For each entry of F, the scale of the data on its side."""
        return jnp.minimum(jnp.where(self.is_dual, self.given_length, self.given_cost), self.of_F)

    @property
    def largest(self) -> Scalar:
        return jnp.maximum(self.primal, self.dual)

    @property
    def all_data(self) -> Scalar:
        return jnp.maximum(jnp.maximum(self.given_length, self.given_cost), self.floor)

    @property
    def round_off(self) -> Vector:
        """After equilibration, an error this small is float64's own, in whichever row it stands."""
        return max(4, self.terms.size**0.5) * eps(self.terms) * self.of_F


def scales_at(
    model: BoundedModel, z: Vector, F: Vector, J: Matrix | Sparse, moving: Vector, least: Scalar
) -> Scales:
    """`moving` is 1 for an entry that is solved for and 0 for one that its bound holds, or between.

    A held entry's row may be huge, as for a bound that is far away, and must not set any scale.
    `least` is the size of a solution at the origin, which has none of its own.
    """
    is_dual, products = model.is_dual, abs(J) @ jnp.abs(z)
    nearer = jnp.where(-F - model.lower < model.upper + F, model.lower, model.upper)
    offsets = F - assembled(J) @ z if model.affine is None else model.affine[0]
    constants = moving * finite_or_zero(jnp.abs(offsets + jnp.where(model.is_flipped, nearer, 0)))
    of_unknowns = jnp.abs(z), products, constants, (1 - moving) * jnp.abs(z)
    length, cost, given_cost, bounds, right_sides = maxima(
        *(jnp.where(is_dual, 0, x) for x in of_unknowns), jnp.where(is_dual, constants, 0)
    )
    # One side can vanish at the solution. It then takes its scale from the data.
    floor = _LEAST_SHARE_OF_DATA * jnp.maximum(given_cost, right_sides)
    floor = jnp.maximum(floor, jnp.maximum(least, 1e-30))
    sizes = jnp.maximum(length, floor), jnp.maximum(cost, floor), jnp.maximum(right_sides, bounds)
    return Scales(products + constants, is_dual, *sizes, given_cost, floor)
