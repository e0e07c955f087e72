"""The group lasso."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._util.arrays import Scalar, Vector, divide, norm
from .._util.inputs import require_nonnegative
from ._base import AbstractProx, along, along_pairs, nan_unless, parameter, total


class GroupLasso(AbstractProx):
    """The penalty Σ weight ‖group‖₂, which sets whole groups to zero.

    For groups of unequal size, make z a pytree and give each part its own `GroupLasso`.

    Args:
        weight: Zero or more. With an axis it may hold one entry per group.
        axis: Each slice along this axis is a group. By default all entries form one.
    """

    weight: Array
    axis: int | None = eqx.field(static=True)
    is_penalty: ClassVar[bool] = True

    def __init__(self, weight: ArrayLike = 1.0, *, axis: int | None = None) -> None:
        self.weight, self.axis = parameter(weight, "weight"), axis
        require_nonnegative(self.weight, "weight")

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def prox(x: Vector, weight: Scalar, step: Scalar) -> Vector:
            size, threshold = norm(x), step * weight
            dropped = size < threshold
            kept = x - jnp.where(dropped, 0, threshold) * divide(x, size)
            return nan_unless(weight >= 0, jnp.where(dropped, 0, kept))

        return along(prox, v, self.axis, self.weight, step)

    def penalty(self, z: PyTree) -> Scalar:
        spread = lambda x, weight: jnp.full_like(x, weight * norm(x) / x.size)
        return total(along(spread, z, self.axis, self.weight))

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        def residual(z: Vector, F: Vector, weight: Scalar) -> Vector:
            at_zero = F * jnp.maximum(1 - divide(weight, norm(F)), 0)
            return jnp.where(norm(z) == 0, at_zero, F + weight * divide(z, norm(z)))

        return along_pairs(residual, z, F, self.axis, self.weight)
