"""A problem whose prox only bounds each entry: F(z) + ξ = 0, with bounds and an active set.

In each entry one of z and ξ lies between two bounds, and the other is the multiplier that holds it
there. Under a box the bounded one is z. Under a penalty such as |z|, and for the multiplier of a
row with two bounds, it is ξ: we call such an entry flipped. One method thus serves both.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._flat.block import Block, by_block
from ..._flat.candidate import Candidate
from ..._flat.jacobians import value_and_matrix
from ..._flat.problem import FlatProblem
from ..._linalg.sparse import Sparse
from ..._util.arrays import Mask, Matrix, Vector, finite_or_zero
from ...prox._base import entrywise, nan_unless
from ...prox._separable import box_residual, clip, is_box
from ..base import AbstractKind

# Where each entry's bounded part is: −1 on the lower bound, 1 on the upper, 0 between them. For a
# row of a `quadratic_program` that part is the row's value, so the row is active unless this is 0.
# For an `ineq` it is the multiplier, so the row is active where this is 0.
Active = Int[Array, " n"]


class BoundedModel(NamedTuple):
    problem: FlatProblem
    lower: Vector
    upper: Vector
    is_flipped: Mask
    is_dual: Mask  # the multipliers of constraints
    affine: tuple[Vector, Matrix | Sparse] | None  # F at zero and its matrix, if it has one
    data_eps: float  # the spacing of floats in the dtype that the user's data came in

    @property
    def is_affine(self) -> bool:
        return self.affine is not None

    @property
    def is_fixed(self) -> Mask:
        return self.lower == self.upper

    @property
    def has_bound(self) -> Array:
        """Which entries have a lower bound, in the first row, and an upper one, in the second."""
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & ~self.is_fixed[None]

    def F(self, z: Vector) -> Vector:
        return self.problem.F(z) if self.affine is None else self.affine[0] + self.affine[1] @ z

    def linearise(self, z: Vector) -> tuple[Vector, Matrix | Sparse]:
        if self.affine is not None:
            return self.F(z), self.affine[1]
        F, J = value_and_matrix(self.problem, z)
        return F, J if isinstance(J, Sparse) else finite_or_zero(J)

    def swap(self, first: Vector, second: Vector) -> tuple[Vector, Vector]:
        """(z, ξ) to (the bounded one, its multiplier), and back."""
        return jnp.where(self.is_flipped, second, first), jnp.where(self.is_flipped, first, second)

    def projected(self, z: Vector) -> Vector:
        """The nearest z at which g is finite."""
        signed = jnp.where(jnp.isinf(jnp.where(z > 0, self.upper, self.lower)), 0, z)
        z = jnp.where(self.is_flipped, signed, clip(z, self.lower, self.upper))
        return nan_unless(is_box(self.lower, self.upper), z)

    def error(self, z: Vector, F: Vector) -> Vector:
        """The least F + ξ at a feasible z."""
        lower, upper = self.lower, self.upper
        slope = jnp.where(z > 0, upper, jnp.where(z < 0, lower, clip(-F, lower, upper)))
        return jnp.where(self.is_flipped, F + slope, box_residual(z, F, lower, upper))

    def candidate(self, z: Vector) -> Candidate:
        F = self.F(z)
        return Candidate(z, F, self.error(z, F))

    def active_set(self, is_on_bound: Array) -> Active:
        """From marks that are laid out like `has_bound`. Equal bounds are always active."""
        is_low, is_high = is_on_bound & self.has_bound
        return jnp.where(self.is_fixed | is_low, -1, is_high.astype(jnp.int32))

    def is_moving(self, active: Active) -> Mask:
        """The entries of z that this active set leaves to be solved for."""
        return (active != 0) == self.is_flipped

    def bound(self, active: Active) -> Vector:
        return jnp.where(active < 0, self.lower, jnp.where(active > 0, self.upper, 0))

    def snapped(self, z: Vector, active: Active) -> Vector:
        return jnp.where(self.is_moving(active), z, self.bound(active))

    def equations(self, z: Vector, F: Vector, active: Active) -> Vector:
        """F + ξ for the entries that move. The others stay where the active set puts them."""
        bound = self.bound(active)
        return jnp.where(self.is_moving(active), F + bound, z - bound)

    def with_side_of_equal_bounds(self, active: Active, z: Vector, F: Vector) -> Active:
        """Where two bounds are equal, the derivative belongs to the one that is pressed on."""
        side = jnp.where(self.swap(z, -F)[1] > 0, 1, jnp.int32(-1))
        return jnp.where(self.is_fixed & (active != 0), side, active)


def model_of(problem: FlatProblem, data_eps: float | None = None) -> BoundedModel:
    """In the problem's scaling. By default the data is as precise as the problem's dtype."""
    zeros = jnp.zeros(problem.layout.size, problem.layout.dtype)
    is_flipped = problem.where(lambda prox: prox.is_penalty)

    def bound(side: int) -> Vector:
        def of_block(block: Block, zeros: Vector) -> Vector:
            value = block.prox.bounds()[side]
            if block.prox.is_free:
                return zeros + value
            return block.layout.flatten(entrywise(jnp.add, block.layout.unflatten(zeros), value))

        x = by_block(of_block, problem.blocks, zeros)
        return jnp.where(is_flipped, problem.times_scaling(x), problem.over_scaling(x))

    affine = None
    if problem.operator.is_affine:
        affine = (
            problem.times_scaling(problem.operator.offset()),
            value_and_matrix(problem, zeros)[1],
        )
    is_dual = problem.where(lambda prox: prox.is_dual)
    data_eps = data_eps or float(jnp.finfo(zeros.dtype).eps)
    return BoundedModel(problem, bound(0), bound(1), is_flipped, is_dual, affine, data_eps)


class Bounds(NamedTuple):
    scaling: Vector
    active: Active
    remainder: Vector  # what rounding to the user's dtype took from a point found in float64


class AbstractBounded(AbstractKind):
    """The point is scaled by the `scaling` of its `Bounds`."""

    def value(self, problem: FlatProblem, point: Vector, active_set: Bounds) -> Vector:
        return point * active_set.scaling

    def equations(self, problem: FlatProblem, point: Vector, active_set: Bounds) -> Vector:
        model = model_of(dataclasses.replace(problem, scaling=active_set.scaling))
        return model.equations(point, model.F(point), active_set.active)
