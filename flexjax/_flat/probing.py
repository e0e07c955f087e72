"""Every measurement of F's slopes.

Row i of F is made of the terms Jᵢⱼzⱼ, where J is the Jacobian, and an offset. Their size is what
an error in that row should be compared with, and what the problem's scaling is chosen from.
An operator with a matrix reads it off that. For any other, moving z with mixed signs changes
each row by about the root of the sum of its squared terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.sums import norms
from .._linalg.base import Linear
from .._linalg.sparse import Sparse, spread
from .._util.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    divide,
    eps,
    finite_or_zero,
    irregular,
    norm,
    repeat,
)
from .jacobians import has_forward_derivative
from .problem import FlatProblem

_PROBES_FOR_SCALING = 6
_PROBES_FOR_TERMS = 3
_POWER_STEPS = 5


class Slopes(NamedTuple):
    """F at a point, and how far its entries move when z does."""

    F: Vector
    spread: Callable[[Vector], Vector]  # from sizes s to √Σⱼ(Jᵢⱼsⱼ)², for each row i
    is_exact: bool
    cost: int  # evaluations of F for each call of `spread`


def _stated_spread(problem: FlatProblem, sizes: Vector) -> Vector | None:
    spread = problem.operator.spread(problem.times_scaling(sizes))
    return None if spread is None else problem.times_scaling(spread)


def _change(problem: FlatProblem, z: Vector, F: Vector, move: Vector) -> Vector:
    """How F changes over a move from z, where it has the value `F`."""
    return beyond_rounding(problem.F(z + move) - F, F)


def slope_along(
    problem: FlatProblem, z: Vector, F: Vector, direction: Vector, size: Scalar
) -> Vector:
    """J times `direction`, by a difference so long beside `size` that rounding stays out of it."""
    scale = divide(eps(z) ** 0.25 * jnp.where(size > 0, size, 1), norm(direction), 1.0)
    return _change(problem, z, F, scale * direction) / scale


def steepest_slope(problem: FlatProblem, z: Vector, F: Vector) -> tuple[Scalar, int]:
    """The norm of J by power steps, or 0 if no slope is seen; and the evaluations of F."""

    def power_step(_: Array, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        v, slope = carry
        image = finite_or_zero(slope_along(problem, z, F, divide(v, norm(v)), norm(z)))
        largest = jnp.max(jnp.abs(image))  # Squares of the image itself could overflow.
        v = divide(image, largest)
        return v, jnp.maximum(slope, largest * norm(v))

    start = jnp.asarray(irregular(z)), jnp.zeros((), z.dtype)
    return repeat(_POWER_STEPS, power_step, start)[1], _POWER_STEPS


def slopes_from(F: Vector, jacobian: Matrix | Sparse) -> Slopes:
    if isinstance(jacobian, Sparse):
        return Slopes(F, lambda s: spread(jacobian, s), True, 0)
    jacobian = finite_or_zero(jacobian)
    return Slopes(F, lambda s: jnp.sqrt(jnp.sum((jacobian * s[None]) ** 2, axis=1)), True, 0)


def slopes_at(problem: FlatProblem, z: Vector) -> Slopes:
    """The slopes of F at z, for one evaluation of F."""
    if _stated_spread(problem, z) is not None:
        return Slopes(problem.F(z), lambda sizes: _stated_spread(problem, sizes), True, 0)  # pyright: ignore
    has_derivative = has_forward_derivative(problem)

    def by_difference(move: Vector) -> Vector:
        size, size_of_F = norms(z, F)
        return slope_along(problem, z, F, move, jnp.where(size > 0, size, size_of_F))

    F, push = jax.linearize(problem.F, z) if has_derivative else (problem.F(z), by_difference)

    def spread(sizes: Vector) -> Vector:
        add = lambda k, total: total + finite_or_zero(push(sizes * irregular(z, k))) ** 2
        squares = repeat(_PROBES_FOR_SCALING, add, jnp.zeros_like(z))
        return jnp.sqrt(squares / _PROBES_FOR_SCALING)

    return Slopes(F, spread, False, 0 if has_derivative else _PROBES_FOR_SCALING)


class Terms(NamedTuple):
    """The terms Jᵢⱼzⱼ of each row of F at a point."""

    size: Vector  # about the root of the sum of their squares
    total: Vector  # their sum
    offset: Vector  # the rest of F
    products: int  # with the Jacobian, that it took to measure them

    @property
    def has_offset(self) -> Array:
        """Which rows have data of their own, and so a size even where all their unknowns vanish."""
        return jnp.abs(self.offset) > 0.1 * self.size


def terms_at(problem: FlatProblem, z: Vector, F: Vector, J: Linear) -> Terms:
    if (size := _stated_spread(problem, z)) is not None:
        total = finite_or_zero(J(z))
        return Terms(jnp.maximum(size, jnp.abs(total)), total, F - total, 1)

    def probe(k: Array, found: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        # The last probe moves every entry the same way, which sums the terms.
        change = finite_or_zero(J(z * jnp.where(k == _PROBES_FOR_TERMS, 1, irregular(z, k))))
        return jnp.maximum(found[0], jnp.abs(change)), change

    blank = jnp.zeros_like(z)
    size, total = repeat(_PROBES_FOR_TERMS + 1, probe, (blank, blank))
    return Terms(size, total, F - total, _PROBES_FOR_TERMS + 1)


def is_beside_a_wall(problem: FlatProblem, z: Vector, F: Vector, error: Vector) -> Flag:
    """Whether a row is steep on one side of z, and keeps its error on the other. It costs two F.

    At the foot of a steep penalty the derivative may be the wall's, and promise a tiny step.
    """
    if problem.operator.has_constant_jacobian:
        return jnp.array(False)
    move = problem.precision**0.4 * z * irregular(z, 1)
    one, other = jnp.abs(lax.map(problem.F, jnp.stack([z + move, z - move])) - F[None])
    gentle, steep, error = jnp.minimum(one, other), jnp.maximum(one, other), jnp.abs(error)
    return jnp.any((gentle < error / 2) & (steep > 100 * error))


def beyond_rounding(change: Vector, F: Vector) -> Vector:
    """A change in F, less what F's rounding can explain. A huge entry rounds by a lot."""
    return jnp.where(jnp.abs(change) <= 2 * eps(F) * jnp.abs(F), 0, change)
