"""The simplex, without sorting, and the entropy on it."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.platform import full_precision
from .._jax.sums import sums
from .._util.arrays import Scalar, Vector, divide, eps
from .._util.inputs import require_nonnegative, require_positive
from ._base import (
    AbstractProx,
    along,
    along_pairs,
    entrywise,
    fitted,
    floats,
    nan_unless,
    parameter,
    total,
)
from ._box_sum import box_sum_residual
from ._separable import shrink

# Up to this size, comparing all pairs beats a loop.
_PAIRWISE_SIZE = 16


def _by_pairs(v: Vector, total: Scalar) -> Vector:
    """Try each entry as the smallest positive one. Only differences of v are used."""
    # An entry may be computed twice and round differently, so that it differs from itself.
    # That is why the diagonal is set to zero, and why ties have a margin.
    above = jnp.where(np.eye(v.size, dtype=bool), 0, v[None, :] - v[:, None])
    chosen = above >= -4 * eps(v) * total
    excess, count = sums(jnp.where(chosen, above, 0), chosen.astype(v.dtype))
    return jnp.min(jnp.maximum(above + ((total - excess) / count)[:, None], 0), axis=0)


def _by_passes(v: Vector, total: Scalar) -> Vector:
    """Michelot's iteration (1986): the threshold rises in a few passes, then stays."""
    # This shift keeps `total` from being rounded away against a large v. It enlarges no
    # entry that matters, so small ones keep their digits.
    top = jnp.max(v)
    shift = top - jnp.clip(top, 0, total)
    v, top = v - shift, top - shift

    def threshold(chosen: Array) -> Scalar:
        amount, count = sums(jnp.where(chosen, v, 0), chosen.astype(v.dtype))
        return (amount - total) / count

    # Any choice of entries bounds the threshold from below. Near the simplex, where a
    # solver's points lie, the positive ones are nearly the right choice.
    start = jnp.full_like(total, -jnp.inf), jnp.maximum(top - total, threshold(v > 0))
    advance = lambda pair: (pair[1], threshold(v > pair[1]))
    x = jnp.maximum(v - lax.while_loop(lambda pair: pair[1] > pair[0], advance, start)[0], 0)
    # The threshold's rounding error enters the sum once for each entry.
    return x * (total / jnp.sum(x))


@jax.custom_jvp
def project_simplex(v: Vector, total: Scalar) -> Vector:
    return (_by_pairs if v.size <= _PAIRWISE_SIZE else _by_passes)(v, total)


@project_simplex.defjvp
@full_precision()
def _project_simplex_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    x = project_simplex(*primals)
    return x, _rebalance((x > 0).astype(x.dtype), *tangents)


def _rebalance(slope: Vector, dv: Vector, d_total: Scalar | float) -> Vector:
    """slope × (dv − dt), with the dt that makes it sum to `d_total`."""
    weight = jnp.sum(slope)
    return slope * (dv - (jnp.vdot(slope, dv) - d_total) / jnp.where(weight > 0, weight, 1))


class Simplex(AbstractProx):
    """The constraint z ≥ 0, Σ z = total: a mixed strategy, or a split of a budget.

    Args:
        total: The sum, above zero. With an axis it may hold one entry per slice.
        axis: Put each slice along this axis on its own simplex. By default the whole
            array is on one.
    """

    total: Array
    axis: int | None = eqx.field(static=True)
    temperature: ClassVar[float] = 0.0
    is_simplex: ClassVar[bool] = True
    has_quick_residual: ClassVar[bool] = True

    def __init__(self, total: ArrayLike = 1.0, *, axis: int | None = None) -> None:
        self.total = parameter(total, "total")
        self.axis = axis
        require_positive(self.total, "total")

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        _require_one_array(self, v)
        project = lambda x, total: project_simplex(x, nan_unless(total > 0, total))
        return along(project, v, self.axis, self.total)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        return along_pairs(lambda z, F: box_sum_residual(z, F, 0.0, jnp.inf), z, F, self.axis)

    def quick_residual(self, z: PyTree, F: PyTree) -> PyTree:
        def residual(z: Array, F: Array) -> Array:
            # Any common level is a subgradient. The average under z is exact at a solution,
            # and an entry that is hardly used adds little of its rounding to it.
            add = lambda x: jnp.sum(x, self.axis, keepdims=True)
            excess = F - divide(add(z * F), add(z))
            return jnp.where((z <= 0) & (excess > 0), 0, excess)

        return entrywise(residual, z, F)


def _log_omega(u: Vector) -> Vector:
    """The y with y + exp(y) = u: the logarithm of Wright's omega function."""
    y = jnp.where(u > 1, jnp.log(jnp.maximum(u, 1)), u - jnp.exp(jnp.minimum(u, 1) - 1))
    for _ in range(3):  # Halley's method triples the digits of a start within 0.32
        power = jnp.exp(y)
        newton = (y + power - u) / (1 + power)
        y = y - newton / (1 - 0.5 * newton * power / (1 + power))
    return y


@jax.custom_jvp
def _entropic_log(v: Vector, weight: Scalar) -> Vector:
    """log x, for the x on the simplex with x + weight log x = v − t."""
    u = (v - jnp.max(v)) / weight
    log_weight = jnp.log(weight)

    def refine(carry: tuple) -> tuple:
        shift, _, _, count = carry
        log_x = _log_omega(u + shift) + log_weight
        x = jnp.exp(log_x)
        slope = weight / (x + weight)
        change = (1 - jnp.sum(x)) / jnp.vdot(x, slope)
        return (shift + change, log_x + slope * change, jnp.abs(1 - jnp.sum(x)), count + 1)

    # Σx is convex in the shift, so Newton's method falls to the root from above. Both
    # starts are above it: one gives the largest entry all the mass, one drops x from u.
    start = 1 / weight - log_weight - jax.nn.logsumexp(u)
    limit = eps(v) ** 0.5 / 8  # the last, linearised step squares this
    unsettled = lambda carry: (carry[2] > limit) & (carry[3] < 100)
    first = start, u, jnp.ones_like(weight), jnp.zeros_like(weight, jnp.int32)
    return lax.while_loop(unsettled, refine, first)[1]


@_entropic_log.defjvp
@full_precision()
def _entropic_log_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    weight, (dv, d_weight) = primals[1], tangents
    log_x = _entropic_log(*primals)
    x = jnp.exp(log_x)
    push = dv - d_weight * log_x
    slope = x / (x + weight)
    return log_x, (push - jnp.vdot(slope, push) / jnp.sum(slope)) / (x + weight)


class EntropicSimplex(AbstractProx):
    """The penalty temperature × Σ z log z, with z ≥ 0 and Σ z = 1.

    Put an entropy here, not in the loss: its gradient is unbounded near zero, which stalls
    a solver at a low temperature.

    Args:
        temperature: Zero or more. With an axis it may hold one entry per slice.
        axis: Put each slice along this axis on its own simplex. By default the whole
            array is on one.
    """

    temperature: Any
    axis: int | None = eqx.field(static=True, default=None)
    total: ClassVar[float] = 1.0
    is_penalty: ClassVar[bool] = True
    has_quick_residual: ClassVar[bool] = True
    is_simplex: ClassVar[bool] = True

    def __init__(self, temperature: ArrayLike, *, axis: int | None = None) -> None:
        self.temperature, self.axis = parameter(temperature, "temperature"), axis
        require_nonnegative(self.temperature, "temperature")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"axis": None} | state)  # A pickle of version 0.1 holds no axis.

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def prox(x: Vector, temperature: Scalar, step: Scalar) -> Vector:
            # The floor lets a traced temperature of 0 give the plain projection.
            weight = jnp.maximum(step * temperature, eps(x) / 64)
            return jnp.exp(_entropic_log(x, nan_unless(temperature >= 0, weight)))

        _require_one_array(self, v)
        return along(prox, v, self.axis, self.temperature, step)

    def quick_residual(self, z: PyTree, F: PyTree) -> PyTree:
        def residual(z: Array, F: Array) -> Array:
            add = lambda x: jnp.sum(x, self.axis, keepdims=True)
            slices = tuple(np.delete(z.shape, self.axis)) if self.axis is not None else ()
            t = fitted(self.temperature, slices, z)
            t = t if self.axis is None else jnp.expand_dims(t, self.axis)
            logs = jnp.log(jnp.maximum(z, jnp.finfo(z.dtype).tiny))
            excess = F + t * logs - divide(add(z * (F + t * logs)), add(z))
            # The last digit of z moves its logarithm this much. An entry that has underflowed
            # stands for any smaller one.
            excess = shrink(excess, 4 * eps(z) * t * (1 - logs))
            return jnp.where((z <= jnp.finfo(z.dtype).tiny) & (excess > 0), 0, excess)

        return entrywise(residual, z, F)

    def penalty(self, z: PyTree) -> Scalar:
        entropies = lambda x, temperature: temperature * xlogy(x, x)
        return total(along(entropies, z, self.axis, self.temperature))


def _require_one_array(prox: Simplex | EntropicSimplex, v: PyTree) -> None:
    if prox.axis is None and len(jax.tree.leaves(floats(v))) > 1:
        raise ValueError(
            f"One `{type(prox).__name__}` was given for several arrays. Give each player their "
            "own, as in `prox=(Simplex(), Simplex())`, or join the arrays into one."
        )
