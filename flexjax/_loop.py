"""The one loop that drives every solver."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from . import _stopping as stopping
from ._arrays import Scalar, Vector, all_finite, select
from ._flat import FlatProblem
from ._point import Evals, evals
from ._progress import show_progress
from ._solution import Status
from ._solvers.base import AbstractSolver, AbstractState


class Settings(eqx.Module):
    """Everything about a solve but the problem and the start."""

    solver: AbstractSolver
    tolerance: stopping.Tolerance
    max_steps: int = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True)


class Outcome(NamedTuple):
    value: Vector
    status: Int[Array, ""]
    residual: Scalar
    steps: Int[Array, ""]
    evals: Evals
    step_size: Scalar
    history: Float[Array, "max_steps 5"] | None


class _Carry(NamedTuple):
    state: AbstractState
    monitor: stopping.Monitor
    steps: Int[Array, ""]
    history: Float[Array, "max_steps 5"] | None


def run(
    problem: FlatProblem, z0: Vector, settings: Settings, while_loop: Callable = lax.while_loop
) -> Outcome:
    """Step until the stopping rule ends the solve."""
    solver, max_steps = settings.solver, settings.max_steps
    # Stopping is a decision, not a function to differentiate.
    frozen = lax.stop_gradient(problem) if problem._unrolled else problem

    def judge(state: AbstractState, monitor: stopping.Monitor, steps: Array) -> stopping.Monitor:
        state = lax.stop_gradient(state)
        now = state.certificate(frozen)
        if state.estimates:
            near = now.residual <= monitor.target
            now = lax.cond(near, lambda: state.confirm(frozen), lambda: now)
            monitor = monitor._replace(spent=monitor.spent + near.astype(jnp.int32))
        monitor = stopping.record(monitor, now, steps)

        def review() -> stopping.Monitor:
            if settings.progress:
                show_progress(steps, max_steps, now.residual, done=False)
            step, tolerance = state.step_size.value, settings.tolerance
            recoverable = state.can_recover()
            return stopping.review(frozen, monitor, now, step, steps, tolerance, recoverable)

        return lax.cond(stopping.is_due(monitor, now, steps), review, lambda: monitor)

    def is_running(carry: _Carry) -> Array:
        return (carry.monitor.status == stopping.RUNNING) & (carry.steps < max_steps)

    def advance(carry: _Carry) -> _Carry:
        state, steps = solver._step(problem, carry.state), carry.steps + 1
        monitor = judge(state, carry.monitor, steps)
        history = carry.history
        if history is not None:
            row = _history_row(frozen, lax.stop_gradient(state), monitor)
            history = lax.dynamic_update_index_in_dim(history, row, carry.steps, 0)
        return _Carry(state, monitor, steps, history)

    state, zero = solver._init(problem, z0), jnp.int32(0)
    first = lax.stop_gradient(state).certificate(frozen)
    monitor = judge(state, stopping.begin(lax.stop_gradient(z0), first, settings.tolerance), zero)
    history = jnp.full((max_steps, 5), jnp.nan, z0.dtype) if settings.history else None
    carry = _Carry(state, monitor, zero, history)
    if max_steps > 0:
        carry = while_loop(is_running, advance, carry)
    return _conclude(problem, carry, settings)


def _history_row(problem: FlatProblem, state: AbstractState, monitor: stopping.Monitor) -> Array:
    residual = state.certificate(problem).residual
    counts = state.evals + evals(problem, monitor.spent, 0)
    row = [residual, *state.diagnostics(), *counts]
    return jnp.stack([jnp.asarray(x, residual.dtype) for x in row])


def _conclude(problem: FlatProblem, carry: _Carry, settings: Settings) -> Outcome:
    state, monitor, steps, history = carry
    status = jnp.where(monitor.status == stopping.RUNNING, Status.MAX_STEPS.value, monitor.status)
    last = state.confirm(problem)
    last = last._replace(residual=lax.stop_gradient(last.residual))
    use_last = (status <= Status.MAX_STEPS.value) | state.estimates
    if problem._unrolled:  # the best point carries no derivative
        use_last |= status == Status.STALLED.value
    use_last &= jnp.isfinite(last.residual)
    found = select(use_last, last, monitor.best)
    status = jnp.where(all_finite(found.value), status, Status.NONFINITE.value)
    if settings.progress:
        show_progress(steps, settings.max_steps, found.residual, done=True)
    counts = state.evals + evals(problem, monitor.spent + int(state.estimates), 0)
    residual, step = lax.stop_gradient((found.residual, state.step_size.value))
    return Outcome(found.value, status, residual, steps, counts, step, history)
