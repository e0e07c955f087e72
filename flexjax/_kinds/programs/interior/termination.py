"""Whether a polished point is the solution, and which of two points is the better answer.

The evidence is the point's error, and Newton's step from it on the active set. The test of success
judges that as it does for any method. Losses under constraints must then not curve downward.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...._flat.candidate import Candidate, residual_norm
from ...._flat.curvature import Players
from ...._flat.underflow import has_underflowed
from ...._jax.branches import unless
from ...._linalg.sparse import Sparse, assembled, scaled
from ...._success import Evidence, Tolerance, accepts
from ...._util.arrays import Count, Flag, Matrix, Scalar, Vector, eps, greatest, norm, select
from ..bounds import Active, BoundedModel
from ..dependence import near_dependence
from . import kkt
from .curvature import free_to_move, is_saddle
from .scales import Scales

_ROUNDINGS_OF_DATA = 2  # by which rows may disagree
_SHARE_OF_CONTRADICTION = 1e-3  # of the largest row's, from which a row takes part in it
MOST_TERMS = 100  # times the data, beyond which larger terms loosen nothing
_SMALLEST_SHARE = 0.1  # of the largest unknown: the least size that round-off is compared with
NEGLIGIBLE = 1e-9  # a move, beside the largest entry on its side


class Grade(enum.IntEnum):
    """The higher, the better."""

    NONE = 0  # The point or F is not finite.
    UNSOLVED = 1
    SADDLE = 2
    # Solved if errors as small as the data's rounding in nearby rows are ignored, as they must
    # be for a bound of 1e-8 that stands for zero. A wrong active set can pass so too, so we go on.
    SOLVED_UP_TO_DATA = 3
    SOLVED = 4


class Answer(NamedTuple):
    z: Vector
    scaling: Vector  # the scaling that z is in
    active: Active
    residual: Scalar  # in the user's units
    miss: Scalar  # the natural residual, which ranks the points that are no solutions
    grade: Count

    @property
    def is_solved(self) -> Flag:
        return self.grade >= Grade.SOLVED_UP_TO_DATA.value


class Goal(NamedTuple):
    tolerance: Tolerance
    start: Vector
    is_warm: Flag  # whether the start may be an answer already
    least_scale: Scalar  # stands in for the size of a solution that is zero
    negligible: Scalar | float  # the move at which polishing ends, beside the largest entry
    players: Players | None  # if success needs the second-order condition too


def no_answer(z: Vector) -> Answer:
    infinite, none = jnp.full((), jnp.inf, z.dtype), jnp.zeros(z.shape, jnp.int32)
    return Answer(z, jnp.ones_like(z), none, infinite, infinite, jnp.int32(Grade.NONE))


def unsolved_answer(model: BoundedModel, at: Candidate, active: Active) -> Answer:
    z, F, error = at
    held = jnp.clip(z - F, model.lower, model.upper)
    miss = norm(jnp.where(model.is_flipped, F + held, z - held))
    residual = residual_norm(model.problem.over_scaling(error))
    grade = jnp.where(residual < jnp.inf, jnp.int32(Grade.UNSOLVED), jnp.int32(Grade.NONE))
    return Answer(z, model.problem.times_scaling(jnp.ones_like(z)), active, residual, miss, grade)


def better(new: Answer, old: Answer) -> Answer:
    """Of two points that meet the first-order conditions alike, the later is the more accurate."""
    wins_a_tie = (new.grade > Grade.UNSOLVED.value) | (new.miss <= old.miss)
    return select((new.grade > old.grade) | ((new.grade == old.grade) & wins_a_tie), new, old)


def relative_move(z: Vector, dz: Vector, scales: Scales, negligible: Scalar | float) -> Scalar:
    """The largest change of an entry beside its own size, apart from those that are negligible."""
    return greatest(jnp.where(jnp.abs(dz) <= negligible * scales.of_z, 0, jnp.abs(dz / z)))


def graded(
    model: BoundedModel,
    at: Candidate,
    J: Matrix | Sparse,
    active: Active,
    scales: Scales,
    newton: kkt.Unregularised,
    keeps_its_active_set: Flag,
    goal: Goal,
) -> Answer:
    """The point with its grade, given Newton's step from it and whether that breaks any bound."""
    found, is_possible = unsolved_answer(model, at, active), keeps_its_active_set
    if not model.is_affine:
        is_flat = (at.F == 0) & (scales.terms == 0)
        is_possible &= ~has_underflowed(model.problem, at.value, is_flat, goal.start)[0]

    violation = jnp.abs(newton.leftover) / (_SMALLEST_SHARE * scales.primal) + eps(at.F)
    weights = jnp.where(model.is_dual, newton.unresolved, 0)
    is_row = jnp.asarray(model.is_dual, weights.dtype)
    rows = scaled(assembled(J), is_row, 1 - is_row)  # the constraints' Jacobian alone
    unseen_move = violation @ near_dependence(rows, weights, model.data_eps)

    def passes(round_off: Vector) -> Flag:
        evidence = _evidence(model, at, scales, newton, is_possible, round_off)
        evidence = evidence._replace(uncertainty=evidence.uncertainty + unseen_move)
        return accepts(evidence, found.residual, goal.tolerance)

    # Large data in a part of the problem that has no bearing on a row must not excuse that row.
    # Nor may large multipliers, so a constraint's neighbours are only the constraints that take
    # part in a contradiction with it. But a constant that stands alone in its row may be a rounded
    # zero, which any neighbour explains. The factor makes up for the equilibrated entries of J,
    # which are well below 1.
    around = lambda terms: abs(J) @ (abs(J) @ terms)
    left = jnp.where(model.is_dual, jnp.abs(newton.leftover), 0)
    takes_part = model.is_dual & (left >= _SHARE_OF_CONTRADICTION * jnp.max(left))
    is_alone = abs(J) @ jnp.abs(at.value) <= scales.round_off
    of_rows = 16 * jnp.where(
        is_alone | (left <= scales.round_off),
        around(jnp.where(model.is_dual, scales.terms, 0)),
        around(jnp.where(takes_part, scales.terms, 0)),
    )
    nearby = jnp.minimum(scales.data, jnp.where(model.is_dual, of_rows, around(scales.terms)))
    of_data = jnp.maximum(scales.round_off, _ROUNDINGS_OF_DATA * model.data_eps * nearby)
    as_it_is, up_to_data = jax.vmap(passes)(jnp.stack([scales.round_off, of_data]))
    grade = jnp.where(up_to_data, jnp.int32(Grade.SOLVED_UP_TO_DATA), found.grade)
    grade = jnp.where(as_it_is, jnp.int32(Grade.SOLVED), grade)
    if (players := goal.players) is not None:
        test = lambda: is_saddle(model, J, free_to_move(model, at, active, scales), scales, players)
        is_refused = unless(~(as_it_is | up_to_data), jnp.array(False), test)
        grade = jnp.where(is_refused, jnp.int32(Grade.SADDLE), grade)
    return found._replace(grade=grade)


def _evidence(
    model: BoundedModel,
    at: Candidate,
    scales: Scales,
    newton: kkt.Unregularised,
    is_possible: Flag,
    round_off: Vector,
) -> Evidence:
    """An error of at most `round_off` counts as none."""
    error = jnp.where(jnp.abs(at.error) <= round_off, 0, at.error)

    # Multipliers count only through their effect on the unknowns, since those of nearly parallel
    # rows can trade large amounts without moving the solution.
    dz = jnp.where(model.is_dual, 0, newton.x)
    # Where the error is only round-off, so is the step that it asks for.
    move = relative_move(at.value, dz, scales, NEGLIGIBLE)
    distance = jnp.where(jnp.any(error != 0), move + newton.error, 0)
    sizes = jnp.maximum(jnp.abs(at.value), _SMALLEST_SHARE * scales.of_z)
    uncertainty = greatest(jnp.abs(dz) / sizes) + newton.error
    # The step holds one sample of round-off, which can be small by luck. That of multipliers which
    # dwarf the unknowns is large whatever the sample says.
    uncertainty += jnp.where(jnp.any(model.is_dual), 8 * eps(dz) * scales.dual / scales.primal, 0)

    # Active rows that contradict each other beyond the data's rounding are a wrong guess: letting
    # go of one of two nearly parallel rows can move the solution any distance. The cap is for
    # problems with no solution, where the iterates run off and their terms would excuse anything.
    rounding = _ROUNDINGS_OF_DATA * model.data_eps
    cap = max(rounding * MOST_TERMS, NEGLIGIBLE) * scales.all_data
    allowed = jnp.minimum(jnp.maximum(round_off, rounding * scales.terms), cap)
    is_possible &= jnp.all(jnp.abs(newton.leftover) <= allowed)
    return Evidence(error, scales.terms, distance, jnp.where(is_possible, uncertainty, jnp.inf))
