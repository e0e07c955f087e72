"""The interior-point method with its certificates, and the derivative on its active bounds."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._flat.point import evals, residual_norm
from ..._flat.problem import FlatProblem
from ..._linalg.base import AbstractInverse
from ..._loop.bare import run_bare
from ..._schedule.branches import blank_like, unless
from ..._solution import Status
from ..._success import Tolerance, default_rtol
from ..._util.arrays import Count, Scalar, Vector, all_finite, select
from ..base import AbstractKind, Outcome, Request, status_of
from . import certificates, finish, search
from .certificates import DESCENT, NEAREST, ORIGINAL
from .model import Model, model_of
from .search import Found, Goal
from .units import in_even_units

_MOST_STEPS = 250
_UNPROVEN = -1


class Bounds(NamedTuple):
    """The piece of a program: which bounds are active."""

    units: Vector
    sides: finish.Sides
    softness: Scalar  # at which a factor resolved it


class AbstractBounded(AbstractKind):
    """The point is in the piece's units."""

    def value(self, problem: FlatProblem, point: Vector, piece: Bounds) -> Vector:
        return point * piece.units

    def equations(self, problem: FlatProblem, point: Vector, piece: Bounds) -> Vector:
        return finish.equations(_model(problem, piece), point, piece.sides)

    def factorise(self, problem: FlatProblem, point: Vector, piece: Bounds) -> AbstractInverse:
        model = _model(problem, piece)
        moves = finish.is_moving(model, piece.sides).astype(point.dtype)
        J, shift = model.linearise(point)[1], search.least_shift(point)
        return search.factorised(model, J, moves, 1 - moves, shift, piece.softness).inverse


class Interior(AbstractBounded):
    """On an F that is not affine the method has no guarantee, so it may need a last resort."""

    has_last_resort: bool = eqx.field(static=True)
    # On a CPU, one kernel for each member is twice as fast as blocks, and compiles sooner.
    is_steady: ClassVar[bool] = False

    @property
    def has_rescue(self) -> bool:
        return self.has_last_resort

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        return by_interior_point(problem, z0, request)

    def rescue(self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome) -> Outcome:
        problem, max_steps = in_even_units(problem, z0), request.steps_after(first)
        z0 = problem.over_units(z0)
        end, state, steps = run_bare(problem, z0, max_steps)
        model = model_of(problem)
        found = search.finished(model, end.value, Goal(request.tolerance, z0))
        outcome = _outcome(model, found, first.steps + steps, steps >= max_steps)
        return outcome._replace(evals=first.evals + state.evals, has_factor=jnp.array(False))


def by_interior_point(problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
    problem, max_steps = in_even_units(problem, z0), request.options.max_steps
    model, goal = model_of(problem), Goal(request.tolerance, problem.over_units(z0))
    if problem.operator.is_program:
        found, steps, proven = _solve_or_disprove(model, goal, max_steps, request.keeps_factor)
    else:
        start = search.begin(model, goal.start, request.keeps_factor)
        found, steps, proven = (
            *search.run(model, start, goal, min(max_steps, _MOST_STEPS)),
            _UNPROVEN,
        )
    outcome = _outcome(model, found, steps, steps >= max_steps)
    return outcome._replace(status=jnp.where(proven == _UNPROVEN, outcome.status, proven))


def _model(problem: FlatProblem, piece: Bounds) -> Model:
    return model_of(dataclasses.replace(problem, units=piece.units))


def _outcome(model: Model, found: Found, steps: Count, ran_out: Count) -> Outcome:
    problem, (z, _, error) = model.problem, found.candidate
    assert problem.units is not None
    residual = residual_norm(problem.over_units(error))
    sides = finish.bearing(model, found.candidate, found.sides)
    status, cost = status_of(found.is_right, residual, ran_out), evals(problem, steps + 1, 0)
    piece, has_factor = Bounds(problem.units, sides, found.softness), found.miss < jnp.inf
    return Outcome(
        z, status, residual, steps, cost, piece, found.flatness, has_factor, found.factor
    )


class _Tries(NamedTuple):
    which: Count  # the variant to solve next
    found: Found
    steps: Count
    proven: Count
    nearest: Vector  # the point that violates the rows least, and its multipliers


def _solve_or_disprove(
    model: Model, goal: Goal, max_steps: int, keeps_factor: bool
) -> tuple[Found, Count, Count]:
    """Solve the program. If that fails, `NEAREST` may prove it infeasible, or `DESCENT` unbounded.

    All three run through one loop, so that the method is compiled once.
    """
    z0, zero = goal.start, jnp.int32(0)
    # A certificate needs every digit, whatever the user asks of a solution.
    strict = Tolerance(0 * goal.tolerance.atol, 0 * z0[0] + default_rtol(z0.dtype), True)

    def solve_next(last: _Tries) -> _Tries:
        which, budget = last.which, jnp.minimum(_MOST_STEPS, max_steps - last.steps)
        is_original, variant = which == ORIGINAL, certificates.variant(model.problem, which)
        asked = (
            goal.tolerance._replace(rtol=0 * z0[0])
            if goal.tolerance.rtol is None
            else goal.tolerance
        )
        tolerance = Tolerance(*select(is_original, asked[:2], strict[:2]), True)
        own = Goal(tolerance, jnp.where(is_original, z0, 0))
        found, steps = search.run(
            variant, search.begin(variant, own.start, keeps_factor), own, budget
        )
        z = found.candidate.value

        def check() -> tuple:
            is_proven = certificates.proves(model, z, which)
            status = jnp.where(which == NEAREST, Status.INFEASIBLE.value, Status.UNBOUNDED.value)
            is_done = is_proven | (which == DESCENT) | ~certificates.is_feasible(model, z)
            return is_done, jnp.where(is_proven, status, jnp.int32(_UNPROVEN))

        is_over = found.is_right | ~all_finite(found.candidate.error)
        is_done, proven = unless(is_original, (is_over, jnp.int32(_UNPROVEN)), check)
        return _Tries(
            jnp.where(is_done, DESCENT + 1, which + 1),
            select(is_original, found, last.found),
            last.steps + steps,
            proven,
            jnp.where(which == NEAREST, z, last.nearest),
        )

    blank = blank_like(jax.eval_shape(lambda: search.begin(model, z0, keeps_factor).best))
    first = _Tries(zero, blank, zero, zero, z0)
    end = lax.while_loop(lambda last: last.which <= DESCENT, solve_next, first)
    candidate = select(end.proven == _UNPROVEN, end.found.candidate, model.candidate(end.nearest))
    return end.found._replace(candidate=candidate), end.steps, end.proven
