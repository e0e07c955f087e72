"""A primal-dual interior-point method, with Mehrotra's predictor and corrector (1992).

The central path keeps the products of all slacks with their multipliers equal, and leads to a
solution as that product falls to zero. Each step is Newton's, towards a point further along it.
Near the end, `polish` guesses the active set and solves on it. Only its points can succeed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._flat.bounds import Active, Model
from ..._util.arrays import Count, Flag, Scalar, Vector, all_finite, select
from . import kkt
from .log import Log
from .newton import predict_and_correct, relative_error, step_length
from .polish import active_at, polish
from .scales import Scales, scales_at
from .termination import Answer, Goal, Grade, better, no_answer, unsolved
from .variables import Iterate, closing_bounds, first_iterate

_POLISH_EVERY = 8  # steps without progress
_MOST_STEPS = 250  # of one attempt
# The path's error at which to polish first. Newton's method must finish a nonlinear problem anyway.
_FIRST_TARGET, _FIRST_TARGET_IF_NONLINEAR, _LAST_TARGET = 1e-8, 1e-4, 1e-17
_FIRST_REGULARISATION, _LEAST_REGULARISATION = 1e-8, 1e-13
_PATIENCE, _PATIENCE_IF_NONLINEAR = 25, 50  # steps in which the error must fall


class Damping(NamedTuple):
    """What is added to the diagonal of Newton's system. Only a nonlinear F needs the last two."""

    regularisation: Scalar  # against rounding in the factor
    primal: Scalar  # on the unknowns, against downward curvature
    dual: Scalar  # on the multipliers of inequalities, against short steps


class Path(NamedTuple):
    iterate: Iterate
    active: Active  # a guess of the bounds that hold at the solution
    damping: Damping
    error: Scalar  # the larger of the relative gap and the relative residual; NaN after a failure
    record: Scalar  # the error when it last fell by enough
    idle: Count  # steps since then


class Setting(NamedTuple):
    least_size: Scalar  # that of a solution at the origin
    corrects_inertia: Flag  # whether to keep away from saddles, by the inertia


class _Stage(NamedTuple):
    path: Path
    target: Scalar  # the path's error at which to polish next; infinite for a warm start
    best: Answer
    log: Log


def follow_and_polish(
    model: Model, size: Scalar, goal: Goal, corrects_inertia: Flag, log: Log
) -> tuple[Answer, Log]:
    """Polish whenever the path has come much closer. A polish that fails leaves the path as it is.

    A start other than zero may be an earlier answer, so it is polished before any step is taken.
    """
    z, setting = goal.start, Setting(goal.least_size, corrects_inertia)
    most = jnp.minimum(log.options.max_steps, log.steps + _MOST_STEPS)
    first_target = _FIRST_TARGET if model.is_affine else _FIRST_TARGET_IF_NONLINEAR

    def stage(last: _Stage) -> _Stage:
        def is_far(pair: tuple[Path, Log]) -> Flag:
            path, log = pair
            # A game may have no central path, as when two players own one constraint.
            is_slow = (path.idle % _POLISH_EVERY == _POLISH_EVERY - 1) & (
                log.steps > last.log.steps
            )
            is_over = has_stalled(model, path) | (log.steps >= most)
            return (path.error > last.target) & ~is_over & ~(is_slow & (not model.is_affine))

        def advance(pair: tuple[Path, Log]) -> tuple[Path, Log]:
            path = step(model, pair[0], setting)
            return path, pair[1].after_step(model, path.iterate.z, path.active)

        path, log = lax.while_loop(is_far, advance, (last.path, last.log))
        guess = select(
            last.target == jnp.inf, (z, active_at(model, z)), (path.iterate.z, path.active)
        )
        best, log = polish(model, *guess, goal, last.best, log, most)
        target = jnp.minimum(0.03 * jnp.minimum(path.error, last.target), first_target)
        return _Stage(path, jnp.where(path.error > last.target, last.target, target), best, log)

    def goes_on(last: _Stage) -> Flag:
        has_path = ~has_stalled(model, last.path) & (last.target > _LAST_TARGET)
        has_work = (has_path | (last.target == jnp.inf)) & (last.log.steps < most)
        return has_work & (last.best.grade < Grade.RIGHT.value)

    target = jnp.where(goal.is_warm, jnp.inf, jnp.asarray(first_target, z.dtype))
    first = _Stage(start(model, z, size, setting), target, no_answer(z), log)
    path, _, best, log = lax.while_loop(goes_on, stage, first)
    reached = model.candidate(model.feasible(path.iterate.z))
    return better(unsolved(model, reached, path.active), best), log


def step(model: Model, path: Path, setting: Setting) -> Path:
    """Linearise, factorise, predict, correct, and step. A refused step changes only the damping."""
    at = path.iterate
    F, J = model.linearise(at.z)
    D = _barrier_diagonal(model, at)
    scales = scales_at(model, at.z, F, J, 1 / (1 + D), setting.least_size)
    system = kkt.factorise(model, J, D, _added_diagonal(model, path.damping, scales), scales)
    predictor, move, is_accurate = predict_and_correct(model, at, F, J, system, scales)
    is_convex = True if model.is_affine else system.is_convex | ~setting.corrects_inertia
    is_taken = is_accurate & is_convex
    length, F_new = step_length(model, at, F, J, move, system, scales, is_taken)

    new = at.moved(move, length)
    error = relative_error(model, new, F_new, scales)
    has_fallen = error < 0.7 * path.record
    taken = Path(
        iterate=new,
        active=closing_bounds(model, at, predictor),
        damping=_after_a_step(path.damping, length),
        error=error,
        record=jnp.where(has_fallen, error, path.record),
        idle=jnp.where(has_fallen, 0, path.idle + 1),
    )
    refused = path._replace(damping=_after_a_refusal(path.damping, is_convex), idle=path.idle + 1)
    return select(is_taken, taken, refused)


def start(model: Model, z: Vector, size: Scalar, setting: Setting) -> Path:
    iterate, F = first_iterate(model, z, size)
    one, active = jnp.ones((), z.dtype), model.active_set(jnp.zeros((2, z.size), bool))
    first = jnp.where(setting.corrects_inertia, 0.1 * one, 0)
    damping = Damping(_FIRST_REGULARISATION * one, first, first)
    error = jnp.where(all_finite(F), jnp.inf, jnp.nan * one)
    return Path(iterate, active, damping, error, error, jnp.int32(0))


def has_stalled(model: Model, path: Path) -> Flag:
    patience = _PATIENCE if model.is_affine else _PATIENCE_IF_NONLINEAR
    return (path.idle >= patience) | jnp.isnan(path.error)


def _barrier_diagonal(model: Model, at: Iterate) -> Vector:
    """What the bounds add to the Jacobian's diagonal."""
    stiffness = jnp.where(model.is_fixed, jnp.inf, at.stiffness)
    return jnp.where(model.is_flipped, 1 / stiffness, stiffness)


def _added_diagonal(model: Model, damping: Damping, scales: Scales) -> Vector:
    added = kkt.regularisation(model, scales, damping.regularisation)
    if model.is_affine:
        return added
    of_rows = jnp.where(model.has_bound[0] | model.has_bound[1], damping.dual, 0)
    return added + jnp.where(model.is_dual, of_rows, damping.primal) * scales.entries / scales.rows


def _after_a_step(damping: Damping, length: Scalar) -> Damping:
    return Damping(
        regularisation=jnp.maximum(damping.regularisation / 2, _LEAST_REGULARISATION),
        primal=damping.primal / jnp.where(length > 0.9, 4, 2),
        dual=jnp.where(length < 0.1, jnp.maximum(3 * damping.dual, 1e-3), damping.dual / 3),
    )


def _after_a_refusal(damping: Damping, is_convex: Flag | bool) -> Damping:
    against_rounding = damping._replace(regularisation=30 * damping.regularisation)
    against_curvature = damping._replace(primal=jnp.maximum(4 * damping.primal, 0.03))
    return select(jnp.asarray(is_convex), against_rounding, against_curvature)
