"""Try a specialist first, and run the safeguarded loop only if the stopping rule refuses it."""

import dataclasses

import jax.numpy as jnp

from .._flat.point import evals, residual_norm
from .._flat.problem import FlatProblem
from .._schedule.batching import if_shared, scheduled, scheduled_unless
from .._solution import Status
from .._specialists.base import UNPROVEN
from .._specialists.splitting import Splitting, shares_matrix
from .._util.arrays import Vector
from . import stopping
from .accuracy import default_rtol
from .driver import Outcome, Settings, run


def attempt(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    """The specialist's answer, with the verdict of the stopping rule."""
    assert settings.specialist is not None
    return scheduled(_attempt, problem, z0, settings, is_steady=settings.specialist.is_steady)


def _attempt(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    assert settings.specialist is not None
    tolerance = settings.rule.tolerance
    rtol = jnp.asarray(default_rtol(z0.dtype), z0.dtype)
    rtol = rtol if tolerance.rtol is None else jnp.minimum(rtol, tolerance.rtol)
    found = settings.specialist.attempt(problem, z0, rtol, settings.options.max_steps)
    problem, now, step = found.problem, found.candidate, found.step_size
    is_right, cost = stopping.accepts(found, tolerance, z0)
    failure = stopping.RUNNING
    if settings.specialist.is_last_resort:
        ran_out = found.steps >= settings.options.max_steps
        failure = jnp.where(ran_out, jnp.int32(Status.MAX_STEPS.value), Status.STALLED.value)
        failure = jnp.where(jnp.isfinite(now.residual), failure, Status.NONFINITE.value)
    status = jnp.where(is_right, jnp.int32(Status.SUCCESS.value), failure)
    status = jnp.where(found.proven == UNPROVEN, status, found.proven)
    value, residual = problem.times_units(now.value), stopping.residuals_of(problem, now).reported
    return Outcome(
        value, status, residual, found.steps, found.evals + cost, step, problem.units, None
    )


def attempt_then_run(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    """The whole of a solve whose steps need no derivative."""
    if not settings.may_share:
        return _own_way(problem, z0, settings)
    is_shared = lambda problem, *_: shares_matrix(problem)
    return if_shared(is_shared, _by_splitting, _own_way, problem, z0, settings)


def _by_splitting(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    return _own_way(problem, z0, dataclasses.replace(settings, specialist=Splitting()))


def _own_way(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    if settings.specialist is None:
        return scheduled(run, problem, z0, settings)
    first = attempt(problem, z0, settings)
    if settings.specialist.is_last_resort:
        return first
    is_done = first.status != stopping.RUNNING
    return scheduled_unless(is_done, first, _run_from, first, problem, z0, settings)


def _run_from(first: Outcome, problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    """The loop, from the specialist's answer if that is any better than the start."""
    natural = problem.error(z0, problem.F(z0), jnp.zeros_like(z0), first.step_size)
    is_better = first.residual < residual_norm(natural)
    problem = dataclasses.replace(problem, is_inline=False)
    outcome = run(problem, jnp.where(is_better, first.value, z0), settings)
    return outcome._replace(evals=outcome.evals + first.evals + evals(problem, 1, 0))
