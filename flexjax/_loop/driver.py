"""The one loop that drives every solver.

It has three levels. The innermost takes steps until a review is due. The middle one reviews
them. The outermost, for the default solver only, chooses the units, and again now and then,
because a nonlinear F changes its slopes as it moves.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._flat.point import Evals, evals
from .._flat.problem import FlatProblem
from .._flat.scaling import rescale
from .._solution import Status
from .._solvers.base import AbstractSolver, AbstractState
from .._specialists.base import AbstractSpecialist
from .._util.arrays import Flag, Scalar, Vector, all_finite, select
from . import stopping
from .progress import show_progress

# With finitely many restarts the units are constant in the end, as the theory needs.
_MOST_RESTARTS = 24


class Scaling(NamedTuple):
    """How the default solver chooses its units."""

    dense: bool  # whether a Jacobian costs no more than a step
    first_renewal: int  # the step at which to choose them again; the gaps then double
    longest_gap: int


class Options(NamedTuple):
    """The arguments of `solve` that shape the program."""

    max_steps: int
    history: bool
    progress: bool
    throw: bool
    padding: float | None  # what stands for NaN in the history, if anything


class Settings(eqx.Module):
    """Everything about a solve but the problem and the start."""

    solver: AbstractSolver
    specialist: AbstractSpecialist | None  # what to try first
    may_share: bool = eqx.field(static=True)  # whether a batch may share one factorisation
    rule: stopping.Rule
    scaling: Scaling | None = eqx.field(static=True)
    options: Options = eqx.field(static=True)


class Outcome(NamedTuple):
    """The value and the residual are in the user's units. The step size is for `units`."""

    value: Vector
    status: Int[Array, ""]
    residual: Scalar
    steps: Int[Array, ""]
    evals: Evals
    step_size: Scalar
    units: Vector | None
    history: Float[Array, "max_steps 5"] | None


class _Carry(NamedTuple):
    state: AbstractState
    monitor: stopping.Monitor
    is_due: Flag  # whether a review must come before the next step
    steps: Int[Array, ""]
    history: Float[Array, "max_steps 5"] | None


class _Round(NamedTuple):
    """A stretch of the solve in one set of units."""

    carry: _Carry
    units: Vector
    infinite: Bool[Array, " n"]
    starts: Int[Array, ""]  # of the solver, the first included


def run(
    problem: FlatProblem, z0: Vector, settings: Settings, bounded_loop: Callable | None = None
) -> Outcome:
    """Step until the stopping rule ends the solve. Reverse mode needs a `bounded_loop`."""
    start = lax.stop_gradient(z0)
    history = (
        jnp.full((settings.options.max_steps, 5), jnp.nan, z0.dtype)
        if settings.options.history
        else None
    )
    monitor, zero = stopping.begin(problem, start), jnp.int32(0)
    begin = lambda state, monitor=monitor: _Carry(state, monitor, jnp.array(True), zero, history)

    if settings.scaling is not None and bounded_loop is None:
        problem, carry = _run_in_rounds(problem, z0, settings, begin)
        return _conclude(problem, carry, settings)
    if settings.scaling is not None:  # reverse mode runs through one round only
        found = rescale(lax.stop_gradient(problem), start, jnp.array(True), settings.scaling.dense)
        problem = _with_units(problem, found.units, found.infinite)
        monitor = monitor._replace(spent=evals(problem, found.f_evals, 0))
    driver = _Driver(problem, start, settings)
    carry = begin(settings.solver.first_state(problem, problem.over_units(z0)), monitor)
    if bounded_loop is None:
        return _conclude(problem, driver.run_until(settings.options.max_steps, carry), settings)
    return _conclude(problem, driver.run_bounded(bounded_loop, carry), settings)


def _with_units(problem: FlatProblem, units: Vector, infinite: Array) -> FlatProblem:
    return dataclasses.replace(problem, units=units, infinite=infinite)


def _run_in_rounds(
    problem: FlatProblem, z0: Vector, settings: Settings, begin: Callable[..., _Carry]
) -> tuple[FlatProblem, _Carry]:
    """Restart the solver from its own point whenever much better units turn up."""
    scaling = settings.scaling
    assert scaling is not None

    @jax.jit  # traced once, for its shapes and for its use
    def initial_state(units: Vector, infinite: Array, z: Vector) -> AbstractState:
        return settings.solver.first_state(_with_units(problem, units, infinite), z / units)

    def one_round(last: _Round) -> _Round:
        carry, is_first = last.carry, last.starts == 0
        old = _with_units(problem, last.units, last.infinite)
        reached = carry.state.candidate(old).value
        z = jnp.where(is_first, z0, reached)
        found = rescale(old, z, is_first, scaling.dense)
        may_restart = found.is_news & (last.starts <= _MOST_RESTARTS) & all_finite(z)
        infinite = jnp.where(is_first, found.infinite, last.infinite)
        spent = carry.monitor.spent + evals(problem, found.f_evals, 0)

        def restart() -> _Round:
            monitor = carry.monitor._replace(spent=spent + carry.state.evals)
            new = carry._replace(
                state=initial_state(found.units, infinite, z * last.units),
                monitor=stopping.in_new_units(monitor, carry.steps),
                is_due=jnp.array(True),
            )
            return _Round(new, found.units, infinite, last.starts + 1)

        kept = last._replace(carry=carry._replace(monitor=carry.monitor._replace(spent=spent)))
        now = lax.cond(is_first | may_restart, restart, lambda: kept)
        gap = jnp.clip(carry.steps, scaling.first_renewal, scaling.longest_gap)
        driver = _Driver(_with_units(problem, now.units, now.infinite), z0, settings)
        until = jnp.minimum(carry.steps + gap, settings.options.max_steps)
        return now._replace(carry=driver.run_until(until, now.carry))

    def goes_on(last: _Round) -> Flag:
        return (last.starts == 0) | _is_running(last.carry, settings.options.max_steps)

    units, infinite = jnp.ones_like(z0), jnp.zeros(z0.shape, bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(initial_state, units, infinite, z0))
    last = lax.while_loop(goes_on, one_round, _Round(begin(blank), units, infinite, jnp.int32(0)))
    return _with_units(problem, last.units, last.infinite), last.carry


def _is_running(carry: _Carry, until: Int[Array, ""] | int) -> Flag:
    return (carry.monitor.status == stopping.RUNNING) & (carry.is_due | (carry.steps < until))


class _Driver:
    """The steps and reviews of a solve in fixed units."""

    def __init__(self, problem: FlatProblem, start: Vector, settings: Settings) -> None:
        self.problem, self.start, self.settings = problem, start, settings
        # Stopping is a decision, not a function to differentiate.
        self.frozen = lax.stop_gradient(problem) if problem.is_unrolled else problem

    def run_until(self, until: Int[Array, ""] | int, carry: _Carry) -> _Carry:
        def step_and_review(carry: _Carry) -> _Carry:
            is_ordinary = lambda carry: ~carry.is_due & (carry.steps < until)
            if self.settings.options.max_steps > 0:
                carry = lax.while_loop(is_ordinary, self.step, carry)
            return self.review(carry)

        return lax.while_loop(lambda carry: _is_running(carry, until), step_and_review, carry)

    def run_bounded(self, bounded_loop: Callable, carry: _Carry) -> _Carry:
        """The same with one level, since each level of a bounded loop multiplies its length."""
        max_steps = self.settings.options.max_steps

        def review_and_step(carry: _Carry) -> _Carry:
            frozen = lax.stop_gradient(carry)
            reviewed = lax.cond(carry.is_due, self.review, lambda carry: carry, frozen)
            carry = reviewed._replace(state=carry.state)
            if max_steps == 0:
                return carry
            carry = lax.cond(_is_running(carry, max_steps), self.step, lambda carry: carry, carry)
            is_last = (carry.steps == max_steps) & (carry.steps > reviewed.steps)
            return carry._replace(is_due=carry.is_due | is_last)

        is_running = lambda carry: _is_running(carry, max_steps)
        return bounded_loop(is_running, review_and_step, carry, max_steps=max_steps + 1)

    def step(self, carry: _Carry) -> _Carry:
        state, steps = self.settings.solver.next_state(self.problem, carry.state), carry.steps + 1
        now = lax.stop_gradient(state).candidate(self.frozen)
        monitor, is_due = stopping.record(
            self.frozen, self.settings.rule, carry.monitor, now, steps
        )
        return self._with_history(_Carry(state, monitor, is_due, steps, carry.history))

    def review(self, carry: _Carry) -> _Carry:
        problem, rule, state, steps = self.frozen, self.settings.rule, carry.state, carry.steps
        now = state.exact_candidate(problem)
        spent = carry.monitor.spent + evals(problem, int(state.candidate_is_estimate), 0)
        monitor, _ = stopping.record(problem, rule, carry.monitor._replace(spent=spent), now, steps)
        if self.settings.options.progress:
            residual = stopping.residuals_of(problem, now).reported
            show_progress(steps, self.settings.options.max_steps, residual, done=False)
        step, can_recover = state.step_size.value, state.can_recover()
        monitor = stopping.review(problem, rule, monitor, now, self.start, step, steps, can_recover)
        return self._with_history(carry._replace(monitor=monitor, is_due=jnp.array(False)))

    def _with_history(self, carry: _Carry) -> _Carry:
        if carry.history is None or self.settings.options.max_steps == 0:
            return carry
        problem, state = self.frozen, lax.stop_gradient(carry.state)
        residual = stopping.residuals_of(problem, state.candidate(problem)).reported
        row = [residual, *state.diagnostics(problem), *(state.evals + carry.monitor.spent)]
        row = jnp.stack([jnp.asarray(x, residual.dtype) for x in row])
        index = jnp.maximum(carry.steps - 1, 0)
        row = jnp.where(carry.steps > 0, row, jnp.nan)
        return carry._replace(history=lax.dynamic_update_index_in_dim(carry.history, row, index, 0))


def _conclude(problem: FlatProblem, carry: _Carry, settings: Settings) -> Outcome:
    state, monitor, _, steps, history = carry
    status = jnp.where(monitor.status == stopping.RUNNING, Status.MAX_STEPS.value, monitor.status)
    last = state.exact_candidate(problem)
    residual = stopping.residuals_of(*lax.stop_gradient((problem, last))).reported
    use_last = (status <= Status.MAX_STEPS.value) | state.candidate_is_estimate
    if problem.is_unrolled:  # the best point carries no derivative
        use_last |= status == Status.STALLED.value
    use_last &= jnp.isfinite(residual)
    best = lax.stop_gradient((monitor.best.value, monitor.best.residuals.reported))
    value, residual = select(use_last, (problem.times_units(last.value), residual), best)
    status = jnp.where(all_finite(value), status, Status.NONFINITE.value)
    if settings.options.progress:
        show_progress(steps, settings.options.max_steps, residual, done=True)
    counts = state.evals + monitor.spent + evals(problem, int(state.candidate_is_estimate), 0)
    step = lax.stop_gradient(state.step_size.value)
    return Outcome(value, status, residual, steps, counts, step, problem.units, history)
