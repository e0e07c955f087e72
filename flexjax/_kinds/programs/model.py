"""A problem as the interior-point method sees it: F(z) + ξ = 0, and bounds.

In each entry one of z and ξ lies between two bounds, and the other is the force that holds it
there. Under a box the bounded one is z. Under a penalty such as |z|, and for the multiplier of a
row with two bounds, it is ξ: we call such an entry flipped. One method thus serves both.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._flat.block import Block, by_block
from ..._flat.jacobians import value_and_matrix
from ..._flat.point import Candidate
from ..._flat.probing import Terms, terms_at
from ..._flat.problem import FlatProblem
from ..._linalg.sparse import Sparse, spread
from ..._util.arrays import Mask, Matrix, Vector, finite_or_zero
from ...prox._base import entrywise, nan_unless
from ...prox._separable import box_residual, clip, is_box


class Model(NamedTuple):
    problem: FlatProblem
    lower: Vector
    upper: Vector
    is_flipped: Mask
    is_dual: Mask  # the multipliers of constraints
    affine: tuple[Vector, Matrix | Sparse] | None  # F at zero and its matrix, if it has one

    @property
    def is_affine(self) -> bool:
        return self.affine is not None

    def F(self, z: Vector) -> Vector:
        return self.problem.F(z) if self.affine is None else self.affine[0] + self.affine[1] @ z

    def terms(self, at: Candidate) -> Terms:
        if self.affine is None:
            return terms_at(self.problem, at.value, at.F)
        offset, J = self.affine
        return Terms(spread(J, at.value), finite_or_zero(at.F - offset), offset, True, 0)

    def linearise(self, z: Vector) -> tuple[Vector, Matrix | Sparse]:
        if self.affine is not None:
            return self.F(z), self.affine[1]
        F, J = value_and_matrix(self.problem, z)
        return F, J if isinstance(J, Sparse) else finite_or_zero(J)

    def candidate(self, z: Vector) -> Candidate:
        F = self.F(z)
        return Candidate(z, F, self.error(z, F))

    @property
    def is_fixed(self) -> Mask:
        return self.lower == self.upper

    @property
    def has_lower(self) -> Mask:
        return jnp.isfinite(self.lower) & ~self.is_fixed

    @property
    def has_upper(self) -> Mask:
        return jnp.isfinite(self.upper) & ~self.is_fixed

    def swap(self, first: Vector, second: Vector) -> tuple[Vector, Vector]:
        """(z, ξ) to (the bounded one, its force), and back."""
        return jnp.where(self.is_flipped, second, first), jnp.where(self.is_flipped, first, second)

    def feasible(self, z: Vector) -> Vector:
        """The nearest z at which g is finite."""
        signed = jnp.where(jnp.isinf(jnp.where(z > 0, self.upper, self.lower)), 0, z)
        z = jnp.where(self.is_flipped, signed, clip(z, self.lower, self.upper))
        return nan_unless(is_box(self.lower, self.upper), z)

    def error(self, z: Vector, F: Vector) -> Vector:
        """The least F + ξ at a feasible z."""
        lower, upper = self.lower, self.upper
        slope = jnp.where(z > 0, upper, jnp.where(z < 0, lower, clip(-F, lower, upper)))
        return jnp.where(self.is_flipped, F + slope, box_residual(z, F, lower, upper))


def model_of(problem: FlatProblem) -> Model:
    """In the problem's units."""
    zeros = jnp.zeros(problem.layout.size, problem.layout.dtype)
    is_flipped = problem.where(lambda prox: prox.is_penalty)

    def bound(side: int) -> Vector:
        def of_block(block: Block, zeros: Vector) -> Vector:
            value = block.prox.bounds()[side]
            if block.prox.is_free:
                return zeros + value
            return block.layout.flatten(entrywise(jnp.add, block.layout.unflatten(zeros), value))

        x = by_block(of_block, problem.blocks, zeros)
        return jnp.where(is_flipped, problem.times_units(x), problem.over_units(x))

    affine = None
    if problem.operator.is_affine:
        affine = problem.times_units(problem.operator.offset()), value_and_matrix(problem, zeros)[1]
    is_dual = problem.where(lambda prox: prox.is_dual)
    return Model(problem, bound(0), bound(1), is_flipped, is_dual, affine)
