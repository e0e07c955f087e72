"""Proxes that treat each entry alone."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._util.arrays import finite_or_zero
from .._util.inputs import require, require_nonnegative
from ._base import AbstractProx, entrywise, nan_unless, parameter, total


def clip(v: Array, lower: Any, upper: Any) -> Array:
    """`jnp.clip`, except that an entry exactly on a bound follows the bound."""
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def shrink(v: Array, threshold: Any) -> Array:
    """Soft thresholding. At threshold 0 it is the identity, in its derivative too."""
    moved = jnp.where(v >= 0, v - threshold, v + threshold)
    return jnp.where(jnp.abs(v) < threshold, 0, moved)


def box_residual(z: Array, F: Array, lower: Any, upper: Any) -> Array:
    """F without the entries that push z against a bound."""
    return jnp.where(((z <= lower) & (F > 0)) | ((z >= upper) & (F < 0)), 0, F)


def _elastic_residual(z: Array, F: Array, l1: Array, l2: Array) -> Array:
    return jnp.where(z == 0, shrink(F, l1), F + l1 * jnp.sign(z) + l2 * z)


def is_box(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def require_box(lower: PyTree, upper: PyTree) -> None:
    lowers, uppers = jax.tree.leaves(lower), jax.tree.leaves(upper)
    count = max(len(lowers), len(uppers))
    spread = lambda leaves: leaves * count if len(leaves) == 1 else leaves
    message = "The box is empty: `lower` must not exceed `upper`, and neither may be NaN."
    for low, high in zip(spread(lowers), spread(uppers), strict=False):
        require(is_box, low, high, message=message)


def weights(value: Any, name: str) -> PyTree:
    """A parameter that must not be negative."""
    value = parameter(value, name)
    for leaf in jax.tree.leaves(value):
        require_nonnegative(leaf, name)
    return value


class AbstractSeparable(AbstractProx):
    is_entrywise: ClassVar[bool] = True
    has_quick_residual: ClassVar[bool] = True


class Free(AbstractSeparable):
    """g = 0, which stands for a prox of `None`."""

    is_free: ClassVar[bool] = True
    has_bounds: ClassVar[bool] = True

    def bounds(self) -> tuple[PyTree, PyTree]:
        return -np.inf, np.inf

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return v

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return F


class Box(AbstractSeparable):
    """The constraint lower ≤ z ≤ upper.

    Args:
        lower: A number, an array that broadcasts to z, or a pytree shaped like z. It may
            be `-inf`; `None` means the same.
        upper: Likewise.
    """

    lower: PyTree
    upper: PyTree
    has_bounds: ClassVar[bool] = True

    def __init__(self, lower: PyTree = None, upper: PyTree = None) -> None:
        self.lower = parameter(-np.inf if lower is None else lower, "lower")
        self.upper = parameter(np.inf if upper is None else upper, "upper")
        require_box(self.lower, self.upper)

    def bounds(self) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        project = lambda x, low, high: nan_unless(is_box(low, high), clip(x, low, high))
        return entrywise(project, v, self.lower, self.upper)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return entrywise(box_residual, z, F, self.lower, self.upper)


class NonNegative(AbstractSeparable):
    """The constraint z ≥ 0, which makes the problem a complementarity problem."""

    has_bounds: ClassVar[bool] = True

    def bounds(self) -> tuple[PyTree, PyTree]:
        return 0.0, np.inf

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return entrywise(lambda x: jnp.where(x <= 0, 0, x), v)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return entrywise(box_residual, z, F, 0.0, jnp.inf)


class Multipliers(NonNegative):
    """z ≥ 0 for the multipliers of inequalities, whose constraint is active where F is zero."""

    holds_multipliers: ClassVar[bool] = True
    is_dual: ClassVar[bool] = True


class FreeMultipliers(Free):
    """g = 0 for the multipliers of equations."""

    is_dual: ClassVar[bool] = True


class RowMultipliers(AbstractSeparable):
    """For the multipliers y of rows between two bounds: g(y) is upper × y or lower × y, by sign."""

    lower: Array
    upper: Array
    is_penalty: ClassVar[bool] = True
    is_dual: ClassVar[bool] = True
    has_bounds: ClassVar[bool] = True

    def bounds(self) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def prox(x: Array, lower: Array, upper: Array, step: Array) -> Array:
            # An infinite bound is kept out of the product, where it would make a derivative NaN.
            times_step = lambda b: jnp.where(jnp.isinf(b), b, step * finite_or_zero(b))
            rest = x - clip(x, times_step(lower), times_step(upper))
            return nan_unless(is_box(lower, upper), rest)

        return entrywise(prox, v, self.lower, self.upper, step)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        def residual(y: Array, F: Array, lower: Array, upper: Array) -> Array:
            return F + jnp.where(y > 0, upper, jnp.where(y < 0, lower, clip(-F, lower, upper)))

        return entrywise(residual, z, F, self.lower, self.upper)


class L1(AbstractSeparable):
    """The penalty Σ weight |z|.

    Args:
        weight: A number, an array that broadcasts to z, or a pytree shaped like z.
    """

    weight: PyTree
    has_bounds: ClassVar[bool] = True
    is_penalty: ClassVar[bool] = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = weights(weight, "weight")

    def bounds(self) -> tuple[PyTree, PyTree]:
        return jax.tree.map(jnp.negative, self.weight), self.weight

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        prox = lambda x, w, step: nan_unless(w >= 0, shrink(x, step * w))
        return entrywise(prox, v, self.weight, step)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return entrywise(_elastic_residual, z, F, self.weight, 0.0)

    def penalty(self, z: PyTree) -> Array:
        return total(entrywise(lambda x, w: w * jnp.abs(x), z, self.weight))


class ElasticNet(AbstractSeparable):
    """The penalty Σ (l1 |z| + l2 z²/2). Each weight is given like that of `L1`."""

    l1: PyTree
    l2: PyTree
    is_penalty: ClassVar[bool] = True

    def __init__(self, l1: PyTree = 1.0, l2: PyTree = 1.0) -> None:
        self.l1, self.l2 = weights(l1, "l1"), weights(l2, "l2")

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def prox(x: Array, l1: Array, l2: Array, step: Array) -> Array:
            return nan_unless((l1 >= 0) & (l2 >= 0), shrink(x, step * l1) / (1 + step * l2))

        return entrywise(prox, v, self.l1, self.l2, step)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return entrywise(_elastic_residual, z, F, self.l1, self.l2)

    def penalty(self, z: PyTree) -> Array:
        value = lambda x, l1, l2: l1 * jnp.abs(x) + l2 * x * x / 2
        return total(entrywise(value, z, self.l1, self.l2))
