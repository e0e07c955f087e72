"""`solve`: check the input, flatten it, pick the kind, and report.

This is the only place that asks what kind of problem it holds.
"""

import dataclasses
import math
import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._adjoint.base import AbstractAdjoint
from ._adjoint.implicit import Implicit
from ._adjoint.unrolled import Unrolled
from ._directions.handover import Handover
from ._directions.newton import Newton
from ._flat.flatten import flatten
from ._flat.game import as_game, is_finite_game, restated
from ._flat.jacobians import fits_dense, has_forward_derivative
from ._flat.problem import FlatProblem
from ._flat.sparsity import with_sparsity
from ._kinds.base import AbstractKind, Outcome, Request
from ._kinds.games.exact import Exact
from ._kinds.games.general_sum import GeneralSum
from ._kinds.games.lemke_howson import Bimatrix, LemkeHowson, is_exact_pair
from ._kinds.games.logit import Logit
from ._kinds.games.pivoting import Pivoting
from ._kinds.general.kind import General
from ._kinds.general.plan import Plan, default_plan, interior_plan
from ._kinds.layers.kind import Layer
from ._kinds.programs.active_set import Active, ActiveSet, suits_pivots
from ._kinds.programs.interior_point import InteriorPoint
from ._kinds.programs.kind import Interior
from ._loop.driver import Options
from ._operators.base import AbstractOperator
from ._operators.reduced import AbstractReduced
from ._problem import Problem
from ._schedule.platform import full_precision
from ._solution import ConvergenceWarning, History, Solution, Status, explain, require_value
from ._solvers.base import AbstractSolver
from ._solvers.direct import AbstractDirectSolver
from ._success import Tolerance, default_rtol
from ._util.inputs import (
    cast,
    cast_floats,
    first_nan,
    is_concrete,
    is_sparse,
    require_count,
    require_nonnegative,
)
from ._util.layout import Layout

_IMPLICIT = Implicit()
_LARGEST_TABLE = 4096  # unknowns of a game or a program that is solved with dense matrices
_SMALL_GAME = 64  # actions, up to which the pivots alone solve every family in the ledger
_SMALL_PROGRAM = 512  # unknowns and rows, up to which a try by pivots costs little if it fails
_LARGEST_UNPROBED = 256  # unknowns up to which a dense factor is quicker than finding a pattern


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
        solver: By default the structure picks the method: simplex or Newton for a matrix
            game, active set for a small dense quadratic program, interior point for other
            constraints, and otherwise a `ProxFLEX`. It finds its own units. The paper's methods,
            if you name them, run in your units.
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

    reduced = problem.F if isinstance(problem, Problem) else None
    if isinstance(reduced, AbstractReduced):
        problem, z0 = reduced.inner, None
    is_stated = isinstance(problem, Problem) and isinstance(problem.F, AbstractOperator)
    start = problem.start if is_stated and z0 is None else z0
    larger = problem.F.with_multipliers(start) if is_stated else None  # pyright: ignore
    if larger is not None:
        problem, z0 = Problem(*larger[:2]), larger[2]

    # `jax_debug_nans` takes any NaN in a result for an error, so the history must hold none.
    padding = math.inf if jax.debug_nans.value else None
    options = Options(int(max_steps), bool(history), bool(progress), bool(throw), padding)
    with full_precision():
        flat, z0 = flatten(problem, z0)
        flat = adjoint.prepare(flat)
        if solver is not None:
            solver.validate(flat)
            solver = cast_floats(solver, flat.layout.dtype)
        has_fixed_step = solver is not None and solver.step_size is not None
        request = Request(_tolerance(atol, rtol, flat), options)
        kind, flat = _pick(flat, solver, adjoint, options)
        has_fixed_step |= flat.lipschitz is not None and isinstance(kind, General)
        outcome = adjoint.run(kind, flat, _flatten(flat.layout, z0), request)
        solution = _solution(kind, flat, outcome, has_fixed_step)
    if larger is not None:
        solution = dataclasses.replace(solution, value=solution.value[: len(start)])
    if isinstance(reduced, AbstractReduced):
        solution = dataclasses.replace(solution, value=reduced.read(solution.value))
    return _report(solution, throw, has_fixed_step, problem)


def _pick(
    problem: FlatProblem, solver: AbstractSolver | None, adjoint: AbstractAdjoint, options: Options
) -> tuple[AbstractKind, FlatProblem]:
    """The kind, and the problem as it needs it. A sparse factor is planned before compiling."""
    # Only the general loop can be watched, or differentiated step by step.
    needs_loop = (
        options.history or options.progress or options.max_steps == 0 or problem.is_unrolled
    )
    stated = getattr(adjoint, "matrix_free", None)

    def general(plan: Plan, problem: FlatProblem) -> tuple[General, FlatProblem]:
        return General(
            plan, problem.sparsity is not None or fits_dense(problem) or stated is False
        ), problem

    if isinstance(solver, AbstractDirectSolver) and needs_loop:
        solver.refuse_loop()
    if isinstance(solver, LemkeHowson):
        return Bimatrix(cast(solver.label, np.dtype(np.int32))), problem
    if isinstance(solver, ActiveSet):
        return Active(is_default=False), problem
    if isinstance(solver, InteriorPoint):
        problem = with_sparsity(problem, may_probe=True)
        if needs_loop:
            return general(interior_plan(problem, solver), problem)
        return Interior(has_last_resort=False), problem
    if solver is not None:
        if solver.is_factorising:
            problem = with_sparsity(problem, may_probe=not fits_dense(problem))
        return general(Plan(solver, is_game=is_finite_game(problem)), _plain_game(problem, False))

    if problem.operator.is_normal_form:
        if needs_loop:
            raise ValueError(
                "The default solver follows a `normal_form` game's logit path outside the loop, so "
                "it takes no `history`, `progress`, `max_steps=0` or `Unrolled`. Leave that out."
            )
        return GeneralSum(is_exact_pair(problem)), problem

    size = problem.layout.size
    if (game := as_game(problem)) is not None:
        fits = size <= _LARGEST_TABLE and not problem.is_unrolled
        if fits and not needs_loop and (game.is_exact or game.is_logit):
            return Exact(is_large=size > _SMALL_GAME) if game.is_exact else Logit(), problem
        direction = Handover(Pivoting(), Newton(), window=1) if fits and game.is_exact else None
        return general(default_plan(problem, True, direction), _plain_game(problem, True))

    problem = dataclasses.replace(problem, lipschitz=None)  # It does not hold in other units.
    has_rows = any(prox.is_dual for prox in problem.proxes)
    # Without constraints or with a cheap prox, steps without a matrix are seldom beaten.
    has_box = any(prox.is_constraint and not prox.is_free for prox in problem.proxes)
    if problem.has_bounds and (has_rows or has_box) and not problem.is_unrolled:
        problem = with_sparsity(problem, may_probe=has_rows and size > _LARGEST_UNPROBED)
    if needs_loop:
        return general(default_plan(problem), problem)
    if size <= _SMALL_PROGRAM and suits_pivots(problem) and not _is_linear(problem):
        return Active(is_default=True), problem
    fits = size <= _LARGEST_TABLE if problem.operator.is_stated else fits_dense(problem)
    suits_path = problem.has_bounds and (has_rows or problem.operator.is_program) and fits
    if problem.sparsity is not None or (suits_path and has_forward_derivative(problem)):
        return Interior(has_last_resort=not problem.operator.is_program), problem
    kind, _ = general(default_plan(problem), problem)
    is_entrywise = all(prox.is_entrywise for prox in problem.proxes)
    may_share = problem.operator.has_dense_matrix and is_entrywise and fits_dense(problem)
    return Layer(kind) if may_share else kind, problem


def _is_linear(problem: FlatProblem) -> bool:
    P = problem.operator.P  # pyright: ignore[reportAttributeAccessIssue]
    return is_concrete(P) and not np.asarray(P).any()


def _plain_game(problem: FlatProblem, drop_dominated: bool) -> FlatProblem:
    """A dense matrix game without huge numbers, unless its L is stated. Any other as it is."""
    game = as_game(problem)
    if game is None or problem.lipschitz is not None or is_sparse(game.operator.A):
        return problem
    return restated(problem, drop_dominated)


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


_flatten = eqx.filter_jit(Layout.flatten)


@eqx.filter_jit
def _solution(
    kind: AbstractKind, problem: FlatProblem, outcome: Outcome, has_fixed_step: bool
) -> Solution:
    return Solution(
        value=problem.layout.unflatten(kind.value(problem, outcome.point, outcome.piece)),
        status=outcome.status,
        residual=outcome.residual,
        steps=outcome.steps,
        f_evals=outcome.evals[0],
        prox_evals=outcome.evals[1],
        history=None if outcome.history is None else History(*outcome.history.T),
        _fixed_step=has_fixed_step,
    )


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
