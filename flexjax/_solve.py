"""`solve`: check the input, choose the default, call the adjoint, report a failure."""

import dataclasses
import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ._adjoint.base import AbstractAdjoint
from ._adjoint.implicit import Implicit
from ._adjoint.unrolled import Unrolled
from ._default import SMALL_GAME, default_plan, default_specialist, named_plan, prepared
from ._flat.flatten import flatten
from ._flat.game import as_game, restate_game
from ._flat.problem import FlatProblem
from ._loop.accuracy import Tolerance, default_rtol
from ._loop.attempt import attempt
from ._loop.driver import Options, Settings
from ._loop.stopping import RUNNING, Rule
from ._operators.base import AbstractOperator
from ._problem import Problem
from ._schedule.platform import QUICK_COMPILE, full_precision
from ._solution import ConvergenceWarning, History, Solution, Status, explain, require_value
from ._solvers.base import AbstractSolver
from ._util.inputs import (
    cast,
    cast_floats,
    first_nan,
    is_concrete,
    require_count,
    require_nonnegative,
)

_IMPLICIT = Implicit()


def solve(
    problem: Problem,
    z0: PyTree = None,
    solver: AbstractSolver | None = None,
    *,
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    adjoint: AbstractAdjoint = _IMPLICIT,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Find z with 0 ∈ F(z) + ∂g(z). Works under `jit`, `vmap` and every derivative.

    Success means that each entry of F + ξ is within about `rtol` of the terms that make it up,
    and that the solution is near, in any units; or that the residual is at most `atol`. If one
    tolerance is given, the other is 0. The manual's page on tolerances has the exact rule.

    Args:
        problem: What to solve.
        z0: The start, any pytree of real arrays. By default `problem.start`.
        solver: By default a `ProxFLEX` chosen from the problem's size and structure, in
            units that it finds itself. One that you name runs in your units.
        atol: The absolute tolerance, in the units of F.
        rtol: The relative tolerance. By default 1e-9 in float64 and 4e-6 in float32.
        max_steps: The most steps to take. By default 10,000 for the default solver,
            100,000 for one that you name, and 1,000 with `Unrolled`.
        adjoint: How derivatives are computed: `Implicit()` or `Unrolled()`.
        history: Whether to record each step in `solution.history`.
        progress: Whether to draw a progress bar on standard error.
        throw: Whether a failure raises a `RuntimeError`, also under `jit`. Otherwise it
            sets the status, and warns where the call is not traced.
    """
    if not isinstance(solver, AbstractSolver | None):
        raise TypeError(
            "`solver` must be a solver such as `flexjax.EG()` or "
            f"`flexjax.ProxFLEX(flexjax.Anderson())`, but is {solver!r}."
        )
    require_value(z0)
    if isinstance(z0, AbstractSolver):
        raise TypeError("`z0` is a solver. Pass it by name: `solve(problem, solver=...)`.")
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError("`adjoint` must be `flexjax.Implicit()` or `flexjax.Unrolled()`.")
    if max_steps is None:
        max_steps = 10_000 if solver is None else 100_000
        max_steps = 1_000 if isinstance(adjoint, Unrolled) else max_steps
    require_count(max_steps, "max_steps", 0)

    is_stated = isinstance(problem, Problem) and isinstance(problem.F, AbstractOperator)
    start = problem.start if is_stated and z0 is None else z0
    larger = problem.F.with_multipliers(start) if is_stated else None  # pyright: ignore
    if larger is not None:
        problem, z0 = Problem(*larger[:2]), larger[2]

    with full_precision():
        flat, z0 = flatten(problem, z0)
        flat = prepared(adjoint.prepare(flat), solver)
        if solver is not None:
            solver.validate(flat)
            solver = cast_floats(solver, flat.layout.dtype)
        tolerance = _tolerance(atol, rtol, flat)
        # `jax_debug_nans` takes any NaN in a result for an error, so the history must hold none.
        padding = math.inf if jax.debug_nans.value else None
        options = Options(int(max_steps), bool(history), bool(progress), bool(throw), padding)
        inputs = (flat, z0, solver, tolerance, adjoint, options)
        solution = None
        if solver is None and _may_try_first(flat, z0, tolerance, options):
            is_tiny = as_game(flat) is not None and flat.layout.size <= SMALL_GAME
            solution = (_solve_quickly if is_tiny else _solve_fully)(*inputs, only_attempt=True)
        if solution is None or int(solution.status) == RUNNING:
            solution = _solve_fully(*inputs, only_attempt=False)
    if larger is not None:
        solution = dataclasses.replace(solution, value=solution.value[: len(start)])
    return _report(solution, throw, _has_fixed_step(flat, solver), problem)


def _is_watched(options: Options) -> bool:
    return options.history or options.progress or options.max_steps == 0


def _may_try_first(
    problem: FlatProblem, z0: PyTree, tolerance: Tolerance, options: Options
) -> bool:
    """Whether to compile the specialist alone, which nearly always ends the solve.

    A call that is not traced can see whether it did, and so compile the loop only if it must.
    """
    if _is_watched(options) or default_specialist(problem) is None:
        return False
    # Under `jit` the inputs may all be constants, but a new array is traced.
    return all(map(is_concrete, jax.tree.leaves((problem, z0, tolerance, jax.device_put(0)))))


def _tolerance(atol: ArrayLike | None, rtol: ArrayLike | None, problem: FlatProblem) -> Tolerance:
    dtype = problem.layout.dtype
    is_default = atol is None and rtol is None
    if is_default:
        rtol = default_rtol(dtype)
    atol = 0.0 if atol is None else atol
    require_nonnegative(atol, "atol")
    if rtol is None:
        return Tolerance(cast(atol, dtype), None, is_default)
    require_nonnegative(rtol, "rtol")
    return Tolerance(cast(atol, dtype), cast(rtol, dtype), is_default)


def _solve(
    problem: FlatProblem,
    z0: PyTree,
    solver: AbstractSolver | None,
    tolerance: Tolerance,
    adjoint: AbstractAdjoint,
    options: Options,
    only_attempt: bool,
) -> Solution:
    layout, problem = problem.layout, restate_game(problem, solver is None)
    watched = _is_watched(options)
    plan = named_plan(problem, solver, watched) if solver else default_plan(problem, watched)
    rule = Rule(tolerance, plan.review_every, plan.factorise_from)
    settings = Settings(plan.solver, plan.specialist, plan.may_share, rule, plan.scaling, options)
    outcome = (attempt if only_attempt else adjoint.run)(problem, layout.flatten(z0), settings)
    return Solution(
        value=layout.unflatten(outcome.value),
        status=outcome.status,
        residual=outcome.residual,
        steps=outcome.steps,
        f_evals=outcome.evals[0],
        prox_evals=outcome.evals[1],
        history=None if outcome.history is None else _history(outcome.history, options.padding),
        _fixed_step=_has_fixed_step(problem, solver),
    )


def _has_fixed_step(problem: FlatProblem, solver: AbstractSolver | None) -> bool:
    return problem.lipschitz is not None or (solver is not None and solver.step_size is not None)


def _history(rows: Array, padding: float | None) -> History:
    return History(*(rows if padding is None else jnp.where(jnp.isnan(rows), padding, rows)).T)


_solve_fully = eqx.filter_jit(_solve)
_solve_quickly = eqx.filter_jit(_solve, **QUICK_COMPILE)


def _report(solution: Solution, throw: bool, fixed_step: bool, problem: Problem) -> Solution:
    if not is_concrete(solution.status):
        if not throw:
            return solution
        messages = [f"{s.name}: {explain(s, solution.residual.dtype, fixed_step)}" for s in Status]
        return eqx.branched_error_if(solution, ~solution.success, solution.status, messages)
    if int(solution.status) != Status.SUCCESS:
        message = solution.message
        if int(solution.status) == Status.NONFINITE and (path := first_nan(problem)):
            message += f" There is a NaN in `problem{path}`."
        if throw:
            raise RuntimeError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution
