"""A box cut by a sum constraint."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._util.arrays import Scalar, Vector
from .._util.inputs import require
from ._base import AbstractProx, along, along_pairs, nan_unless, parameter
from ._linear import matching
from ._separable import clip, is_box, require_box


def _shifted(v: Vector, lower: Vector, upper: Vector, total: Scalar) -> Vector:
    """v − t, for the t with Σ clip(v − t) = total. The sum is linear between its kinks."""
    surplus = lambda t: jnp.sum(clip(v - t, lower, upper)) - total
    kinks = jnp.concatenate([v - upper, v - lower, v[:1]])
    kinks = jnp.sort(jnp.where(jnp.isfinite(kinks), kinks, v[0]))

    def bisect(last: Array, stride: Array) -> tuple[Array, None]:
        further = jnp.minimum(last + stride, len(kinks) - 1)
        return jnp.where(surplus(kinks[further]) > 0, further, last), None

    strides = 2 ** jnp.arange(len(kinks).bit_length(), dtype=jnp.int32)
    last, _ = lax.scan(bisect, jnp.int32(-1), strides, reverse=True)
    # The root lies just right of kink `last`, or left of them all.
    t, right = kinks[jnp.maximum(last, 0)], kinks[jnp.minimum(last + 1, len(kinks) - 1)]
    inside = v - (t + right) / 2
    free = jnp.where(last < 0, upper == jnp.inf, (inside > lower) & (inside < upper))
    free = jnp.where(last == len(kinks) - 1, lower == -jnp.inf, free)
    # Measuring from the nearer kink keeps a distant one's rounding out.
    t = jnp.where(jnp.abs(surplus(right)) < jnp.abs(surplus(t)), right, t)
    return (v - t) - surplus(t) / jnp.maximum(jnp.sum(free, dtype=v.dtype), 1)


@jax.custom_jvp
def project_box_sum(v: Vector, lower: Vector, upper: Vector, total: Scalar) -> Vector:
    for _ in range(2):  # the second pass removes the rounding of a distant point
        v = _shifted(v, lower, upper, total)
    return clip(v, lower, upper)


@project_box_sum.defjvp
def _project_box_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    (_, lower, upper, _), (dv, d_lower, d_upper, d_total) = primals, tangents
    x = project_box_sum(*primals)
    free = ((x > lower) & (x < upper)).astype(x.dtype)
    dx = jnp.where(x <= lower, d_lower, jnp.where(x >= upper, d_upper, dv))
    return x, dx - free * (jnp.sum(dx) - d_total) / jnp.maximum(jnp.sum(free), 1)


def box_sum_residual(z: Vector, F: Vector, lower: Any, upper: Any) -> Vector:
    """Minus the projection of −F onto the feasible directions."""
    down, up = (
        jnp.where(stuck, 0, jnp.full_like(z, jnp.inf)) for stuck in (z <= lower, z >= upper)
    )
    return -project_box_sum(-F, -down, up, jnp.zeros((), z.dtype))


class BoxSum(AbstractProx):
    """The constraint lower ≤ z ≤ upper, Σ z = total: a budget split under caps.

    Args:
        lower: A number, or an array shaped like z or like one slice. It may be `-inf`.
        upper: Likewise.
        total: The sum. With an axis it may hold one entry per slice.
        axis: Constrain each slice along this axis. By default all entries form one vector.
    """

    lower: PyTree
    upper: PyTree
    total: Array
    axis: int | None = eqx.field(static=True)

    def __init__(
        self, lower: PyTree, upper: PyTree, total: ArrayLike = 1.0, *, axis: int | None = None
    ) -> None:
        self.lower, self.upper = parameter(lower, "lower"), parameter(upper, "upper")
        self.total, self.axis = parameter(total, "total"), axis
        require_box(self.lower, self.upper)

    def _bounds(self, x: Vector) -> tuple[Vector, Vector]:
        return matching(self.lower, x, "lower"), matching(self.upper, x, "upper")

    def validate(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        if self.axis is None:
            self._check_size(sum(map(math.prod, shapes)))
        for shape in shapes:
            if self.axis is not None and -len(shape) <= self.axis < len(shape):
                self._check_size(shape[self.axis])

    def _check_size(self, size: int) -> Any:
        """Whether `total` is within reach of a slice of this size."""

        def reachable(total: Any, *bounds: Any) -> Any:
            count = len(jax.tree.leaves(self.lower))
            low, high = (
                sum(x.sum() for x in part) * (size if sum(x.size for x in part) == 1 else 1)
                for part in (bounds[:count], bounds[count:])
            )
            slack = 1e-6 * abs(total)  # sums such as ten times 0.1 are not exact
            return (low <= total + slack) & (total - slack <= high)

        message = "The set is empty: `total` must lie between the sums of `lower` and `upper`."
        return require(
            reachable, self.total, *jax.tree.leaves((self.lower, self.upper)), message=message
        )

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def project(x: Vector, total: Scalar) -> Vector:
            lower, upper = self._bounds(x)
            valid = self._check_size(x.size) & jnp.all(is_box(lower, upper))
            return nan_unless(valid, project_box_sum(x, lower, upper, total))

        return along(project, v, self.axis, self.total)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return along_pairs(lambda z, F: box_sum_residual(z, F, *self._bounds(z)), z, F, self.axis)
