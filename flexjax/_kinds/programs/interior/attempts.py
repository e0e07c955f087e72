"""What is tried when one run of the method fails: another start, or a certificate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...._flat.curvature import Players
from ...._flat.distance import scale_floor
from ...._flat.problem import FlatProblem
from ...._solution import Status
from ...._success import Tolerance
from ...._util.arrays import Count, Flag, Scalar, Vector, all_finite, select
from ...._util.inputs import is_float
from .. import certificates
from ..bounds import BoundedModel, model_of
from .log import Log
from .method import Safeguards, follow_and_polish
from .scales import equilibrated
from .termination import NEGLIGIBLE, Answer, Goal, Grade, better, no_answer, unsolved_answer

UNPROVEN = -1
_SHALLOW = 0.3  # the first attempt's depth inside the bounds


class Task(NamedTuple):
    """What the user asked, on the problem in float64."""

    problem: FlatProblem
    data_eps: float
    tolerance: Tolerance
    players: Players | None


def _prepared(task: Task, z: Vector) -> tuple[BoundedModel, Scalar, Goal]:
    """The equilibrated model, the size of its data, and the goal from the start z."""
    problem, size, is_solved = equilibrated(task.problem, z)
    start = problem.over_scaling(z)
    least_scale = jnp.maximum(scale_floor(problem, start), 1e-30 * size)
    model = model_of(problem, task.data_eps)
    is_warm = is_solved | _may_be_an_answer(model, start)
    # On an affine problem one more round is exact, so even tiny unknowns can have their digits.
    negligible = 1e-12 if model.is_affine else NEGLIGIBLE
    return model, size, Goal(task.tolerance, start, is_warm, least_scale, negligible, task.players)


def _may_be_an_answer(model: BoundedModel, z: Vector) -> Flag:
    """Where there are equations, an answer whose multipliers are all zero would be a fluke."""
    has_equations = jnp.any(model.is_dual & ~jnp.any(model.has_bound, axis=0))
    return jnp.any(jnp.where(has_equations & ~model.is_dual, 0, z) != 0)


def solve_with_restarts(task: Task, z0: Vector, cold_start: Vector, log: Log) -> tuple[Answer, Log]:
    """For any problem but a quadratic program. Each attempt is made only if those before it fail.

    The first stays near z0. The second starts from the problem's own start, in case z0 was a stale
    answer, and deep inside the bounds, where a row that could trap the first is far away. The third
    does not correct the inertia, since a true equilibrium of a game can fail that test.
    """
    if task.problem.operator.is_affine:
        model, size, goal = _prepared(task, z0)
        return follow_and_polish(model, size, goal, Safeguards(goal.least_scale), log)

    def attempt(last: tuple[Count, Answer, Log]) -> tuple[Count, Answer, Log]:
        number, best, log = last
        model, size, goal = _prepared(
            task, jnp.where((number == 0) & all_finite(z0), z0, cold_start)
        )
        safeguards = Safeguards(goal.least_scale, number < 2, jnp.where(number == 0, _SHALLOW, 1))
        found, log = follow_and_polish(model, size, goal, safeguards, log)
        return number + 1, better(found, best), log

    def goes_on(last: tuple[Count, Answer, Log]) -> Flag:
        number, best, log = last
        return (number < 3) & ~best.is_solved & (log.steps < log.options.max_steps)

    return lax.while_loop(goes_on, attempt, (jnp.int32(0), no_answer(z0), log))[1:]


# If a quadratic program fails, two others with its pattern may prove that it has no solution. The
# first minimises the squared violation of the rows, and its multipliers prove infeasibility if they
# are not zero. The second finds the direction of steepest descent that no bound or curvature stops.
_ORIGINAL, _NEAREST, _DESCENT, _DONE = range(4)


class _Tries(NamedTuple):
    which: Count  # the program to solve next
    original: Answer
    nearest: Vector  # the point that violates the rows least, and its multipliers
    proven: Count  # a `Status`, or `UNPROVEN`
    log: Log


def solve_or_disprove(task: Task, z0: Vector, log: Log) -> tuple[Answer, Count, Log]:
    """For a quadratic program. All three run through one loop, so that it is compiled once."""
    model, size, goal = _prepared(task, z0)
    zero = jnp.zeros_like(size)
    asked = goal.tolerance.atol, zero if goal.tolerance.rtol is None else goal.tolerance.rtol

    def solve_next(last: _Tries) -> _Tries:
        which, is_original = last.which, last.which == _ORIGINAL
        # A certificate needs every digit, whatever the user asks of a solution.
        tolerance = Tolerance(*select(is_original, asked, (zero, zero + 1e-9)), True)
        own = goal._replace(tolerance=tolerance, start=jnp.where(is_original, goal.start, 0))
        negligible = jnp.where(is_original, goal.negligible, zero)
        own = own._replace(is_warm=goal.is_warm & is_original, negligible=negligible)
        found, log = follow_and_polish(
            _variant(model, which), size, own, Safeguards(goal.least_scale), last.log
        )
        is_proven = ~is_original & certificates.proves(model, found.z, which == _NEAREST)
        status = jnp.where(which == _NEAREST, Status.INFEASIBLE.value, Status.UNBOUNDED.value)
        has_no_next = is_proven | ~certificates.is_feasible(model, found.z)
        is_done = jnp.where(
            is_original, found.is_solved | (found.grade == Grade.NONE.value), has_no_next
        )
        return _Tries(
            which=jnp.where(is_done | (log.steps >= log.options.max_steps), _DONE, which + 1),
            original=select(is_original, found, last.original),
            nearest=jnp.where(which == _NEAREST, found.z, last.nearest),
            proven=jnp.where(is_proven, status, jnp.int32(UNPROVEN)),
            log=log,
        )

    first = _Tries(jnp.int32(_ORIGINAL), no_answer(z0), z0, jnp.int32(UNPROVEN), log)
    end = lax.while_loop(lambda last: last.which < _DONE, solve_next, first)
    nearest = unsolved_answer(model, model.candidate(end.nearest), end.original.active)
    return select(end.proven == UNPROVEN, end.original, nearest), end.proven, end.log


def _variant(model: BoundedModel, which: Count) -> BoundedModel:
    """The program, or one of the two that prove something about it.

    `_NEAREST` has no objective, and a diagonal on its multipliers, which makes each row a penalty.
    `_DESCENT` minimises qᵀd + ‖d‖²/2 with every finite bound at zero. A huge factor on P keeps d in
    the null space of P. An L1 penalty belongs to the objective, so only `_NEAREST` drops it.
    """
    problem, is_dual = model.problem, model.is_dual
    program: Any = problem.operator
    curvature = jnp.array([1, 0, 1e12])[which]
    is_shifted = (which != _ORIGINAL) & (is_dual == (which == _NEAREST))
    shift = jnp.where(which == _NEAREST, certificates.VIOLATION_PER_MULTIPLIER, 1.0)
    program = dataclasses.replace(
        program,
        P=jax.tree.map(lambda x: curvature * x if is_float(x) else x, program.P),
        q=jnp.where(which == _NEAREST, 0, program.q),
        shift=problem.over_scaling(problem.over_scaling(jnp.where(is_shifted, shift, 0))),
    )
    found = model_of(dataclasses.replace(problem, operator=program), model.data_eps)
    is_zeroed = jnp.where(model.is_flipped & ~is_dual, which == _NEAREST, which == _DESCENT)
    bound = lambda x: jnp.where(is_zeroed & jnp.isfinite(x), 0, x)
    return found._replace(lower=bound(model.lower), upper=bound(model.upper))
