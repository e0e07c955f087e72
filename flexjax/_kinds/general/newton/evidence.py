"""The evidence that Newton's own Jacobian and factor give about its iterate."""

from typing import NamedTuple

import jax.numpy as jnp

from ...._flat.curvature import Descent, Players, descent, own_hessians
from ...._flat.distance import Landmarks, hidden_error, largest_unknown, scale_floor, sizes_of
from ...._flat.probing import is_beside_a_wall
from ...._flex.directions.newton import Step, residual_at
from ...._linalg.rank import Rank, rank_of, responses
from ...._linalg.sparse import spread
from ...._success import MOST_HIDDEN, Tolerance, backward_excess, default_rtol, is_near
from ...._util.arrays import Count, Flag, Scalar, Vector, eps, greatest
from .model import LinearModel

# F can round more than its terms show, as a regression's gradient does. Newton's step measures the
# distance to the solution directly, so the test of each entry can allow for that.
_LENIENCE = 3
# A derivative errs by the distance times the condition number, and one more step gains many
# digits. So the distance counts that many times, and at least this many.
_STRICTNESS = 10
_STILL_SHRINKING = 0.7  # A step that is no shorter than this share of the last is only rounding.


class BackwardError(NamedTuple):
    error: Vector
    terms: Vector  # the size of those that make up each entry of F
    allowed: Vector  # what each entry of the error is compared with
    sizes: Vector  # of the unknowns
    excess: Scalar  # of the errors over what the tolerance allows


class ForwardError(NamedTuple):
    is_near: Flag  # whether the solution lies within the tolerance
    rank: Count
    distance: Scalar  # Newton's step without its singular directions, relative to the unknowns

    @staticmethod
    def untested(like: Vector) -> "ForwardError":
        far = jnp.full((), jnp.inf, like.dtype)
        return ForwardError(jnp.array(False), jnp.int32(Rank.REGULAR.value), far)


def backward_error_at(model: LinearModel, marks: Landmarks, rtol: Scalar) -> BackwardError:
    """The backward error, which needs no factor."""
    problem, y, F, J = model.problem, model.path.y, model.F, model.J
    error, largest = residual_at(problem, y, F, jnp.ones_like(rtol)), jnp.max(jnp.abs(y))
    floor = scale_floor(problem, problem.over_scaling(marks.start))
    sizes = jnp.where(largest <= rtol * floor, floor, problem.pooled_size(y))
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    terms = jnp.maximum(spread(J, sizes), jnp.abs(J @ y)) + jnp.minimum(
        16 * eps(y) / rtol, 1
    ) * jnp.abs(F)
    # If Fᵢ(0) = 0, its error shrinks only as fast as its terms do, so it needs a floor.
    has_no_size = (marks.F_at_origin == 0) & (jnp.abs(F) > 0.1 * terms)
    allowed = terms = terms + jnp.where(has_no_size, eps(y) ** 0.6 * largest, 0)
    if not problem.is_free:
        # A prox rounds each entry that it moves, and spreads the errors of those that it ties.
        shared = jnp.maximum(terms, problem.pooled_size(jnp.where(y == 0, 0, terms)))
        allowed = jnp.where(error == F, terms, shared + sizes / 8)
    allowed = _LENIENCE * allowed
    return BackwardError(error, terms, allowed, sizes, backward_excess(error, allowed, rtol))


def forward_error_at(
    model: LinearModel,
    step: Step,
    backward: BackwardError,
    marks: Landmarks,
    tolerance: Tolerance,
    before: Scalar,
) -> ForwardError:
    """The forward error, for a step with μ = 0. The distance was `before` in the last pass."""
    problem, y, system = model.problem, model.path.y, step.face.system(step.solve)
    (error, terms, _, sizes, _), rtol = backward, tolerance.rtol
    assert rtol is not None
    rank = rank_of(system, y)
    # An entry that the prox clamps may not be at its bound yet, and moves the others on its way.
    to_bound = jnp.where(system.is_moving, 0, error)
    left = error if problem.is_free else error - system.apply(to_bound)
    move, noise = responses(system, left, terms, rank)

    largest = largest_unknown(sizes, problem.is_dual, jnp.zeros_like(rtol))
    own = sizes_of(y, system, terms, largest, marks.F_at_origin != 0)
    sizes = jnp.maximum(sizes, jnp.minimum(own, largest))
    # Multipliers count only through their joint effect, which is in the entries' errors. Those of
    # nearly parallel rows can trade large amounts without moving the solution.
    counts = True if problem.is_dual is None else ~problem.is_dual
    worst = lambda x: greatest(jnp.where(counts & (x != 0), jnp.abs(x) / sizes, 0))
    distance, rounding = worst(move - to_bound), worst(noise)
    weighted = jnp.maximum(_STRICTNESS, rounding / eps(y)) * distance
    weighted = jnp.where(distance >= _STILL_SHRINKING * before, 0, weighted)
    # `responses` perturbs each term by a whole ε, and real rounding is about half of that. If the
    # rank is not regular we double it instead, since a dropped direction may have a small slope.
    share = jnp.where(rank == Rank.REGULAR.value, 0.5, 2 * jnp.ones_like(rounding))
    is_right = is_near(weighted, jnp.maximum(distance, share * rounding), tolerance)
    is_right &= ~is_beside_a_wall(problem, y, model.F, jnp.where(system.is_moving, error, 0))

    # Along a singular direction any real error moves the solution without bound.
    hidden = hidden_error(problem, y, jnp.abs(error) + eps(y) / 2 * terms, system.is_moving, marks)
    usual = default_rtol(y.dtype)
    is_consistent = (hidden <= MOST_HIDDEN * usual) & (backward.excess * rtol <= usual)
    is_settled = (rank == Rank.REGULAR.value) | ((rank == Rank.SINGULAR.value) & is_consistent)
    return ForwardError((backward.excess <= 1) & is_right & is_settled, rank, distance)


def descent_at(
    model: LinearModel, step: Step, backward: BackwardError, players: Players
) -> Descent:
    """The second-order test, for a step with μ = 0."""
    largest = jnp.max(backward.sizes)
    rounding = 64 * eps(largest) * (backward.terms + jnp.where(largest > 0, largest, 1))
    products = model.J.__matmul__, own_hessians(model.J, players).__matmul__
    v, doubt = model.path.y - model.F, 4 * jnp.abs(backward.error) + rounding
    return descent(model.problem, players, *products, v, doubt)
