"""The interior-point method as a kind: its way into float64 and out again, and its derivative."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ...._flat.candidate import evals
from ...._flat.curvature import Players
from ...._flat.options import progress_effects, show_progress
from ...._flat.problem import FlatProblem
from ...._flat.widening import as_float64, lost_in_rounding, widened_problem
from ...._jax.float64 import in_float64
from ...._jax.ways import Way, in_turn
from ...._linalg.base import transposed_if
from ...._solution import Status
from ...._util.arrays import Vector, eps
from ...base import Outcome, Request, blank_outcome, status_of
from ...tangent import Linearised, LinearSolve, by_one_try
from ..bounds import AbstractBounded, Bounds, model_of
from . import attempts, kkt
from .log import empty_log
from .scales import scales_at
from .termination import Grade

_ACCURACY_OF_DERIVATIVES = 1e-7


class Interior(AbstractBounded):
    players: Players | None = None  # if success needs the second-order condition too
    cold_start: Vector | None = None  # the problem's own start, if the user gave another
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        like = blank_outcome(z0, Bounds(z0, z0.astype(jnp.int32), z0), request)
        effects = problem.effects | progress_effects(request.options.progress)
        return in_float64(_solve, self, problem, z0, request, like=like, effects=effects)

    def linear_solve(self, system: Linearised) -> LinearSolve:
        return by_one_try(system, on_active_set)


def on_active_set(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """A `Try` in float64, for any outcome whose active set is `Bounds`."""
    args = system.problem, system.outcome.point, system.outcome.active_set, b, transposed
    return in_float64(_solve_linearised, *args, like=b, effects=system.problem.effects)


def _solve(kind: Interior, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
    dtype, options, data_eps = z0.dtype, request.options, eps(z0)
    z0, cold_start, tolerance = as_float64((z0, kind.cold_start, request.tolerance))
    task = attempts.Task(widened_problem(problem), data_eps, tolerance, kind.players)
    proven, log = attempts.UNPROVEN, empty_log(options)
    if problem.operator.is_program:
        answer, proven, log = attempts.solve_or_disprove(task, z0, log)
    else:
        cold_start = z0 if cold_start is None else cold_start
        answer, log = attempts.solve_with_restarts(task, z0, cold_start, log)
    if options.progress:
        show_progress(log.steps, options.max_steps, answer.residual, done=True)

    is_representable = jnp.all(jnp.abs(answer.z * answer.scaling) <= float(np.finfo(dtype).max))
    residual = jnp.where(is_representable, answer.residual, jnp.inf)
    status = status_of(
        answer.is_solved & is_representable, residual, log.steps >= options.max_steps
    )
    status = jnp.where(answer.grade == Grade.SADDLE.value, Status.SADDLE.value, status)
    status = jnp.where(proven == attempts.UNPROVEN, status, proven)
    active_set = Bounds(answer.scaling, answer.active, lost_in_rounding(answer.z, dtype))
    ending = answer.z, status, residual, log.steps, evals(problem, log.steps + 1, 0)
    return Outcome(*ending, active_set, jnp.int32(0), jnp.array(False), None, log.history)


def _solve_linearised(
    problem: FlatProblem, point: Vector, active_set: Bounds, b: Vector, transposed: bool
) -> Vector:
    """The polish's last system with another right-hand side, or NaN if it cannot be solved.

    The factor is made again. Keeping it would hold a float64 factor for every member of a batch.
    """
    data_eps, (point, active_set, b) = eps(b), as_float64((point, active_set, b))
    model = model_of(
        dataclasses.replace(widened_problem(problem), scaling=active_set.scaling), data_eps
    )
    z, moves = point + active_set.remainder, model.is_moving(active_set.active)
    F, J = model.linearise(z)
    scales = scales_at(model, z, F, J, moves.astype(z.dtype), 1e-9 * jnp.max(jnp.abs(z)))
    # The equation of an entry that its bound holds is x = b.
    held = jnp.where(moves, 0, b)
    b = b if transposed else b - J @ held
    size = jnp.max(jnp.where(moves, jnp.abs(b) / scales.of_F, 0), initial=1e-100)
    args = moves, b / size, scales, _ACCURACY_OF_DERIVATIVES, transposed
    found = kkt.solve_on_active_set(model, J, *args)
    x = jnp.where(found.error <= _ACCURACY_OF_DERIVATIVES, size * found.x, jnp.nan)
    if transposed:
        held -= transposed_if(True, lambda x: J @ x)(x)
    return jnp.where(moves, x, held)
