"""The regularised Newton system, its inertia, and its refined solve.

Eliminating the slacks and their multipliers leaves (J + D) dz = b, where J is F's Jacobian and D
is diagonal. D is near zero for an entry that moves freely, and huge for one that a bound holds.

Redundant rows or a flat objective make J + D singular, so we add a small diagonal. A step then
solves a proximal subproblem around the iterate, as in PIQP (Schwan, Jiang, Kuhn and Jones 2023).
That slows only what the data hardly determines, and moves no solution. We size it so that a step
as large as z changes each row by about the rounding of its data. Rows that differ by less count as
the same row. Rows that differ by more are told apart, because their multipliers grow, which makes
their regularisation shrink.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._jax.sums import norms, sums
from ...._linalg.base import AbstractInverse, Linear, transposed_if
from ...._linalg.krylov import corrected
from ...._linalg.refinement import refine
from ...._linalg.sparse import Sparse, inverse_and_pivots, is_guessed, scaled
from ...._util.arrays import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    divide,
    eps,
    greatest,
    irregular,
    select,
)
from ..bounds import BoundedModel
from .scales import Scales

_ROUNDINGS_OF_DATA = 4
_MOST_PASSES = 8
_STEP_ACCURACY = 1e-6
_DWARFS = 1e6  # times the data
# A factor without pivoting rounds by float64's eps over its regularisation. At the first level that
# is less than the regularisation itself, so the factor is sound. The lower ones are a gamble.
_FIRST_LEVEL, _LEVEL_RATIO, _LEVELS = 1e-7, 1e-3, 3


class Factorised(NamedTuple):
    """J + D in relative terms: each entry of z over its scale, and each row over the row's scale.

    Each row is a weighted mean of J's row and the identity's, so that D may be infinite.
    """

    of_jacobian: Vector  # the weight of J's row
    of_identity: Vector
    jacobian: Matrix | Sparse  # with its weights
    added: Vector  # to the diagonal of the factor, with the weights
    inverse: AbstractInverse
    has_correct_inertia: Flag  # whether the pivots have the signs of a convex problem's

    def exact(self, x: Vector) -> Vector:
        return self.jacobian @ x + self.of_identity * x

    def regularised(self, x: Vector) -> Vector:
        return self.exact(x) + self.added * x

    def solve_roughly(self, b: Vector, transposed: bool = False) -> Vector:
        solve = partial(self.inverse.solve, transposed=transposed)
        if not is_guessed(self.jacobian):
            return solve(b)
        return corrected(transposed_if(transposed, self.regularised), solve, b)[0]


def regularisation(model: BoundedModel, scales: Scales, least: Scalar | float) -> Vector:
    share = jnp.minimum((scales.terms + scales.data) / scales.of_F, 2)
    return least + _ROUNDINGS_OF_DATA * model.data_eps * share


def factorise(
    model: BoundedModel,
    J: Matrix | Sparse,
    D: Vector,
    added: Vector,
    scales: Scales,
    may_guess: bool = True,
) -> Factorised:
    """`added` is in relative terms. An entry whose D is infinite cannot move.

    Where the inertia only steers, we `may_guess` that of a large dense block.
    """
    D = D * scales.of_z / scales.of_F
    a, b = 1 / (1 + D), 1 / (1 + 1 / D)
    J = scaled(J, a / scales.of_F, jnp.where(a > 0, scales.of_z, 0))
    inverse, pivots = inverse_and_pivots(
        J, b + a * added, model.problem.operator.is_program, may_guess
    )
    return Factorised(a, b, J, a * added, inverse, _has_convex_inertia(pivots, model.is_dual))


def _has_convex_inertia(pivots: Vector, is_dual: Mask) -> Flag:
    """Ipopt's test (Wächter and Biegler 2006), in signs that give convex problems positive pivots.

    Downward curvature gives an unknown a negative pivot. If a constraint blocks that direction,
    its multiplier gets one too. So the two counts agree unless some such direction is left open.
    """
    return jnp.equal(*sums(*(((pivots < 0) & x).astype(pivots.dtype) for x in (is_dual, ~is_dual))))


def proximal_step(system: Factorised, b: Vector) -> tuple[Vector, Scalar]:
    """The solution of the regularised system, and the share of b that rounding leaves unsolved."""
    if is_guessed(system.jacobian):
        return corrected(system.regularised, system.inverse.solve, b, _STEP_ACCURACY)
    unsolved = lambda x, change, residual: divide(*norms(residual, b))
    found = refine(
        system.regularised, system.inverse.solve, b, unsolved, _STEP_ACCURACY, _MOST_PASSES
    )
    return found.x, found.error


class Unregularised(NamedTuple):
    """The solution of a system without its regularisation, as far as there is one."""

    x: Vector  # with no part in a singular direction
    leftover: Vector  # the part of b that x does not meet
    error: Scalar  # an estimate, relative to the scale of z or to x, whichever is larger
    unresolved: Vector  # a direction in which the system is singular or nearly so, if there is one


def solve_on_active_set(
    model: BoundedModel,
    J: Matrix | Sparse,
    moves: Mask,
    b: Vector,
    scales: Scales,
    accuracy: float,
    transposed: bool = False,
) -> Unregularised:
    """Solve Jx = b in the rows and columns that `moves` marks. The rest of x is zero.

    Refinement removes the regularisation in each direction whose slope exceeds it. Refining the
    result towards Jx = 0 then leaves only its part in the other, unresolved directions. If J is
    singular along that part, it is dropped. Otherwise we regularise less, and try again.
    """
    D = jnp.where(moves, 0, jnp.full_like(b, jnp.inf))
    b, usual = jnp.where(moves, b / scales.of_F, 0), regularisation(model, scales, _FIRST_LEVEL)
    # Where players own copies of one constraint, J is singular and far from symmetric. An even
    # diagonal then leaves a Jordan block, where refinement stalls. An uneven one splits it.
    usual *= jnp.abs(irregular(b, 3))

    def at_level(level: Scalar) -> Unregularised:
        system = factorise(model, J, D, level * usual, scales)
        apply = transposed_if(transposed, system.exact)
        rough = partial(system.solve_roughly, transposed=transposed)
        # The first pass solves Jx = b. The second refines that x towards Jx = 0, which leaves its
        # unresolved part. One loop runs both, so that the solve is compiled once.
        refine_from = lambda start, b: _refined(apply, rough, b, *start)
        both = lax.scan(refine_from, (0 * b, 0 * b), jnp.stack([b, 0 * b]))[1]
        (x, unresolved), (leftover, of_unresolved), (change, unresolved_change) = both
        is_resolved, parts = unresolved_change == 0, jnp.stack([unresolved, x - unresolved])
        directions = divide(parts, jnp.linalg.norm(parts, axis=1, keepdims=True))
        slope_along = partial(_real_slope, model, scales, apply, abs(system.jacobian))
        direction, (slope, of_the_rest) = directions[0], lax.map(slope_along, directions)
        x, leftover = select(slope > 0, (x, leftover), (parts[1], leftover - of_unresolved))
        # Where only the data's rounding gives a singular direction a slope, a little of it leaks
        # into the rest. If that is all there is, nothing is left to solve.
        x, leftover = select(
            (slope > 0) | is_resolved | (of_the_rest > 0), (x, leftover), (0 * b, b)
        )
        size = greatest(jnp.abs(x))
        error = jnp.where(
            is_resolved, change * size, divide(jnp.abs(direction) @ jnp.abs(leftover), slope)
        )
        error = jnp.where(size < jnp.inf, error / jnp.maximum(size, 1), jnp.inf)
        direction = jnp.where(is_resolved, 0, direction)
        return Unregularised(x * scales.of_z, leftover * scales.of_F, error, direction)

    def attempt(last: tuple[Unregularised, Scalar]) -> tuple[Unregularised, Scalar]:
        (best, level), found = last, at_level(last[1])
        return select(found.error <= best.error, found, best), level * _LEVEL_RATIO

    goes_on = lambda last: (last[0].error > accuracy) & (last[1] > _LEVEL_RATIO ** (_LEVELS - 0.5))
    one = jnp.ones((), b.dtype)
    return lax.while_loop(goes_on, attempt, (Unregularised(0 * b, b, jnp.inf * one, 0 * b), one))[0]


def _refined(apply: Linear, rough: Linear, b: Vector, start: Vector, image: Vector) -> tuple:
    """A step of `lax.scan` that carries x and its image.

    It gives x, its residual, and its last relative change, which is zero if x has vanished.
    """

    def relative_change(x: Vector, change: Vector, _: Vector) -> Scalar:
        size, moved, first = norms(x, change, start)
        return jnp.where(size <= 1e-12 * first, 0, moved / size + eps(x))

    found = refine(apply, rough, b, relative_change, 1e-14, 2 * _MOST_PASSES, (start, b - image))
    return (found.x, b - found.residual), found[:3]


def _real_slope(
    model: BoundedModel, scales: Scales, apply: Linear, sizes: Matrix | Sparse, direction: Vector
) -> Scalar:
    """The slope along a direction of length 1, or zero if rounding the data could explain it.

    The rows of each side are judged by their own terms, which may be far below the other's. If the
    direction lies on one side, the other holds only round-off, so we also take the two apart.
    """
    is_dual, precision = model.is_dual, eps(direction)
    parts = lax.map(apply, jnp.where(jnp.stack([~is_dual, is_dual]), direction[None], 0))
    images = parts[0] + parts[1], jnp.max(jnp.abs(parts), axis=0), sizes @ jnp.abs(direction)
    # These are the norms of J times the direction, of J times its primal or its dual part, and of
    # the terms of the first. Each is taken over the unknowns' rows, and over the constraints'.
    of_sides = (jnp.where(side, x, 0) for x in images for side in (~is_dual, is_dual))
    whole, apart, terms = jnp.stack(norms(*of_sides)).reshape(3, 2)
    # A point that dwarfs the data lies along such a direction, and so shows that its slope is real.
    is_modest = scales.largest <= _DWARFS * scales.all_data
    rounding = jnp.where(is_modest, model.data_eps, precision) / 2 * terms
    slopes = jnp.where(jnp.min(terms) > 1e-3 * jnp.max(terms), whole, apart)
    # A column of zeros has no terms, so float64's own round-off needs a floor.
    is_real = jnp.any(slopes > rounding + precision / 2 * (jnp.sum(terms) + 0.1))
    return jnp.where(is_real, jnp.max(slopes), 0)
