"""A primal-dual interior-point method, with Mehrotra's predictor and corrector (1992).

The central path keeps the products of all slacks with their multipliers equal, and leads to a
solution as that product falls to zero. Each step is Newton's, towards a point further along it.
Near the end, `polish` guesses the active set and solves the equations that hold on it. Only
polished points are tested for success.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._jax.branches import unless
from ...._util.arrays import Count, Flag, Scalar, Vector, all_finite, select
from ..bounds import Active, BoundedModel
from . import kkt
from .log import Log
from .newton import NewtonSystem, predict_and_correct, relative_error, step_length
from .polish import active_at, polish
from .scales import Scales, scales_at
from .termination import Answer, Goal, Grade, better, no_answer, unsolved_answer
from .variables import Iterate, first_iterate, predicted_active_set

_POLISH_EVERY = 8  # steps without progress
_MAX_STEPS = 250  # in one call of `follow_and_polish`
# We first polish at this KKT error. The threshold is looser for a nonlinear F, where polishing
# takes several of Newton's steps anyway. Below the least threshold, the path has nothing to add.
_FIRST_THRESHOLD, _FIRST_THRESHOLD_IF_NONLINEAR, _LEAST_THRESHOLD = 1e-8, 1e-4, 1e-17
_FIRST_REGULARISATION, _LEAST_REGULARISATION = 1e-8, 1e-13
_PATIENCE, _PATIENCE_IF_NONLINEAR = 25, 50  # steps in which the error must fall


class Damping(NamedTuple):
    """What is added to the diagonal of Newton's system. Only a nonlinear F needs the last two."""

    regularisation: Scalar  # keeps the factorisation stable
    primal: Scalar  # on the unknowns; the inertia correction for negative curvature
    dual: Scalar  # on the multipliers of inequalities; raised after a short step


class PathState(NamedTuple):
    iterate: Iterate
    active: Active  # a guess of the bounds that hold at the solution
    damping: Damping
    error: Scalar  # the KKT error: the larger of the relative gap and residual; NaN after a failure
    error_at_last_progress: Scalar
    steps_without_progress: Count
    data_size: Scalar  # from the equilibration; unlike the unknowns' size, no origin changes it


class Safeguards(NamedTuple):
    least_scale: Scalar  # stands in for the size of a solution that is zero
    corrects_inertia: Flag | bool = False  # whether to keep away from saddles by inertia correction
    depth: Scalar | float = 1.0  # how far inside its bounds to start, as a share of the data's size


class _Stage(NamedTuple):
    path: PathState
    threshold: Scalar  # the KKT error at which to polish next; infinite for a warm start
    best: Answer
    log: Log


def follow_and_polish(
    model: BoundedModel, data_size: Scalar, goal: Goal, safeguards: Safeguards, log: Log
) -> tuple[Answer, Log]:
    """Polish each time the KKT error has fallen 30-fold. A polish that fails leaves the path as is.

    `goal` holds the start and the tolerance, and `log` the count of steps and its limit. A warm
    start may be an earlier answer, so it is polished before any step is taken.
    """
    z = goal.start
    step_limit = jnp.minimum(log.options.max_steps, log.steps + _MAX_STEPS)
    first_threshold = _FIRST_THRESHOLD if model.is_affine else _FIRST_THRESHOLD_IF_NONLINEAR

    def stage(previous: _Stage) -> _Stage:
        def keeps_stepping(pair: tuple[PathState, Log]) -> Flag:
            path, log = pair
            # The central path can end short of the threshold: at the level of round-off, or where
            # two players own one constraint. Further steps would spoil the guess of the active set,
            # so we also polish now and then while there is no progress.
            is_polish_due = path.steps_without_progress % _POLISH_EVERY == _POLISH_EVERY - 1
            is_polish_due &= log.steps > previous.log.steps
            must_stop = has_stalled(model, path) | (log.steps >= step_limit)
            return (path.error > previous.threshold) & ~must_stop & ~is_polish_due

        def advance(pair: tuple[PathState, Log]) -> tuple[PathState, Log]:
            path = step(model, pair[0], safeguards)
            return path, pair[1].after_step(model, path.iterate.z, path.active)

        path, log = lax.while_loop(keeps_stepping, advance, (previous.path, previous.log))
        threshold = previous.threshold
        guess = select(
            threshold == jnp.inf, (z, active_at(model, z)), (path.iterate.z, path.active)
        )
        best, log = polish(model, *guess, goal, previous.best, log, step_limit)
        lowered = jnp.minimum(0.03 * jnp.minimum(path.error, threshold), first_threshold)
        return _Stage(path, jnp.where(path.error > threshold, threshold, lowered), best, log)

    def goes_on(previous: _Stage) -> Flag:
        path, threshold, best, log = previous
        can_follow_path = ~has_stalled(model, path) & (threshold > _LEAST_THRESHOLD)
        has_work = (can_follow_path | (threshold == jnp.inf)) & (log.steps < step_limit)
        return has_work & (best.grade < Grade.SOLVED.value)

    threshold = jnp.where(goal.is_warm, jnp.inf, jnp.asarray(first_threshold, z.dtype))
    first = _Stage(start(model, z, data_size, safeguards), threshold, no_answer(z), log)
    path, _, best, log = lax.while_loop(goes_on, stage, first)
    reached = model.candidate(model.projected(path.iterate.z))
    return better(unsolved_answer(model, reached, path.active), best), log


def step(model: BoundedModel, path: PathState, safeguards: Safeguards) -> PathState:
    """Linearise, factorise, predict, correct and step. A rejected step changes only the damping."""
    iterate = path.iterate
    F, J = model.linearise(iterate.z)
    barrier = _barrier_diagonal(model, iterate)
    freedom = 1 / (1 + barrier)  # near 0 for an entry that a bound fixes, and near 1 for a free one
    scales = scales_at(model, iterate.z, F, J, freedom, safeguards.least_scale)
    system = kkt.factorise(model, J, barrier, _added_diagonal(model, path.damping, scales), scales)
    passes_inertia = model.is_affine or system.has_correct_inertia | jnp.logical_not(
        safeguards.corrects_inertia
    )
    rejected = path._replace(
        damping=_after_a_rejection(path.damping, passes_inertia),
        # Finding enough damping is part of a step, so it does not try the method's patience.
        steps_without_progress=path.steps_without_progress + jnp.int32(passes_inertia),
    )

    def moved() -> PathState:
        newton = NewtonSystem(model, iterate, F, J, system, scales, path.data_size)
        predictor, move, is_accurate = predict_and_correct(newton)
        length, F_new = step_length(newton, move, is_accurate)
        new = iterate.moved(move, length)
        error = relative_error(newton, new, F_new)
        has_fallen = error < 0.7 * path.error_at_last_progress
        taken = path._replace(
            iterate=new,
            active=predicted_active_set(model, iterate, predictor),
            damping=_after_a_step(path.damping, length),
            error=error,
            error_at_last_progress=jnp.where(has_fallen, error, path.error_at_last_progress),
            steps_without_progress=jnp.where(has_fallen, 0, path.steps_without_progress + 1),
        )
        return select(is_accurate, taken, rejected)

    return moved() if model.is_affine else unless(~jnp.asarray(passes_inertia), rejected, moved)


def start(model: BoundedModel, z: Vector, data_size: Scalar, safeguards: Safeguards) -> PathState:
    iterate, F = first_iterate(model, z, data_size, safeguards.depth)
    one, active = jnp.ones((), z.dtype), model.active_set(jnp.zeros((2, z.size), bool))
    first_damping = jnp.where(safeguards.corrects_inertia, 0.1 * one, 0)
    damping = Damping(_FIRST_REGULARISATION * one, first_damping, first_damping)
    error = jnp.where(all_finite(F), jnp.inf, jnp.nan * one)
    return PathState(iterate, active, damping, error, error, jnp.int32(0), data_size)


def has_stalled(model: BoundedModel, path: PathState) -> Flag:
    patience = _PATIENCE if model.is_affine else _PATIENCE_IF_NONLINEAR
    return (path.steps_without_progress >= patience) | jnp.isnan(path.error)


def _barrier_diagonal(model: BoundedModel, iterate: Iterate) -> Vector:
    """What the bounds add to the Jacobian's diagonal: Σ, the multipliers over their slacks.

    In a flipped entry the bounds are on the subgradient and z is their multiplier, so it is 1/Σ.
    """
    sigma = jnp.where(model.is_fixed, jnp.inf, iterate.multiplier_over_slack)
    return jnp.where(model.is_flipped, 1 / sigma, sigma)


def _added_diagonal(model: BoundedModel, damping: Damping, scales: Scales) -> Vector:
    added = kkt.regularisation(model, scales, damping.regularisation)
    if model.is_affine:
        return added
    has_lower, has_upper = model.has_bound
    dual_damping = jnp.where(has_lower | has_upper, damping.dual, 0)
    by_entry = jnp.where(model.is_dual, dual_damping, damping.primal)
    return added + by_entry * scales.of_z / scales.of_F


def _after_a_step(damping: Damping, length: Scalar) -> Damping:
    return Damping(
        regularisation=jnp.maximum(damping.regularisation / 2, _LEAST_REGULARISATION),
        primal=damping.primal / jnp.where(length > 0.9, 4, 2),
        dual=jnp.where(length < 0.1, jnp.maximum(3 * damping.dual, 1e-3), damping.dual / 3),
    )


def _after_a_rejection(damping: Damping, passes_inertia: Flag | bool) -> Damping:
    against_rounding = damping._replace(regularisation=30 * damping.regularisation)
    against_curvature = damping._replace(primal=jnp.maximum(4 * damping.primal, 0.03))
    return select(jnp.asarray(passes_inertia), against_rounding, against_curvature)
