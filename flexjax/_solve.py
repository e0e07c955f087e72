"""`solve`: check the input, flatten and describe it, pick the kind, run it, and report."""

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
from ._describe import described, prepared
from ._flat.flatten import flat_start, flatten
from ._flat.options import Options
from ._flat.problem import FlatProblem
from ._flex.solver import AbstractSolver
from ._jax.devices import naming_check_vma
from ._jax.platform import full_precision
from ._kinds.base import AbstractKind, Outcome, Request
from ._kinds.general.without_factor import WithoutFactor
from ._operator import AbstractOperator, AbstractReduced
from ._pick import pick
from ._problem import Problem
from ._solution import ConvergenceWarning, History, Solution, Status, explain, require_value
from ._success import Tolerance, default_rtol
from ._util.arrays import eps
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
        solver: By default the structure picks the method: simplex or Newton for a matrix
            game, active set for a small dense quadratic program, interior point for other
            constraints, and otherwise Newton's or Anderson's steps under the paper's
            safeguard. It scales the problem itself. The paper's methods, if you name them,
            run in your units.
        atol: The absolute tolerance, in the units of F.
        rtol: The relative tolerance. By default 1e-9 in float64 and 4e-6 in float32.
        max_steps: The most steps to take. By default 10,000 for the default solver,
            100,000 for one that you name, 1,000 with `Unrolled`, and 500 for a small CVXPY
            model with cones. The simplex method ends by itself, and ignores it.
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

    reduced = None
    if isinstance(problem, Problem) and isinstance(problem.F, AbstractReduced):
        reduced, problem, z0 = problem.F, problem.F.inner, None
    if max_steps is None:
        usual = (reduced and reduced.most_steps) or 10_000
        max_steps = usual if solver is None else 100_000
        max_steps = 1_000 if isinstance(adjoint, Unrolled) else max_steps
    require_count(max_steps, "max_steps", 0)
    has_structure = isinstance(problem, Problem) and isinstance(problem.F, AbstractOperator)
    start = problem.start if has_structure and z0 is None else z0
    larger = problem.F.with_multipliers(start) if has_structure else None  # pyright: ignore
    if larger is not None:
        problem, z0 = Problem(*larger[:2]), larger[2]

    # `jax_debug_nans` takes any NaN in a result for an error, so the history must hold none.
    padding = math.inf if jax.debug_nans.value else None
    options = Options(int(max_steps), bool(history), bool(progress), bool(throw), padding)
    with full_precision(), naming_check_vma():
        flat, z0 = flatten(problem, z0)
        flat = adjoint.prepare(flat)
        if solver is not None:
            solver.validate(flat)
            solver = cast_floats(solver, flat.layout.dtype)
        has_fixed_step = solver is not None and solver.step_size is not None
        request = Request(_tolerance(atol, rtol, flat), options)
        flat = prepared(flat, solver, is_stepped=options.is_watched or flat.is_unrolled)
        kind = pick(described(problem, flat, z0, reduced), solver, options)
        has_fixed_step |= flat.lipschitz is not None and isinstance(kind, WithoutFactor)
        outcome = adjoint.run(kind, flat, flat_start(flat.layout, z0), request)
        solution = _solution(kind, flat, outcome, has_fixed_step)
    if larger is not None:
        solution = dataclasses.replace(solution, value=solution.value[: len(start)])
    if reduced is not None:
        solution = dataclasses.replace(solution, value=reduced.read(solution.value))
    return _report(solution, throw, problem)


def _tolerance(atol: ArrayLike | None, rtol: ArrayLike | None, problem: FlatProblem) -> Tolerance:
    dtype = problem.layout.dtype
    is_default = atol is None and rtol is None
    if is_default and problem.precision > eps(problem.layout):
        # F's own rounding is then all the accuracy that there is, and allows for no condition.
        rtol, is_default = max(2 * problem.precision, default_rtol(np.dtype(np.float32))), False
    elif is_default:
        rtol = default_rtol(dtype)
    atol = 0.0 if atol is None else atol
    require_nonnegative(atol, "atol")
    if rtol is None:
        return Tolerance(cast(atol, dtype), None, is_default)
    require_nonnegative(rtol, "rtol")
    return Tolerance(cast(atol, dtype), cast(rtol, dtype), is_default)


@eqx.filter_jit
def _solution(
    kind: AbstractKind, problem: FlatProblem, outcome: Outcome, has_fixed_step: bool
) -> Solution:
    return Solution(
        value=problem.layout.unflatten(kind.value(problem, outcome.point, outcome.active_set)),
        status=outcome.status,
        residual=outcome.residual,
        steps=outcome.steps,
        f_evals=outcome.evals[0],
        prox_evals=outcome.evals[1],
        history=None if outcome.history is None else History(*outcome.history.T),
        _fixed_step=has_fixed_step,
    )


def _report(solution: Solution, throw: bool, problem: Problem) -> Solution:
    if not is_concrete(solution.status):
        if not throw:
            return solution
        messages = [f"{s.name}: {explain(s, solution)}" for s in Status]
        return eqx.branched_error_if(solution, ~solution.success, solution.status, messages)
    if int(solution.status) != Status.SUCCESS:
        message = solution.message
        if int(solution.status) == Status.NONFINITE and (path := first_nan(problem)):
            message = f"NONFINITE: There is a NaN in `problem{path}`."
        if throw:
            raise RuntimeError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution
