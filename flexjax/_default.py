"""The default solver, chosen from a problem's size and structure."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._directions.anderson import Anderson
from ._directions.base import AbstractDirection
from ._directions.bounded import Bounded
from ._directions.halpern import Halpern
from ._directions.handover import Handover
from ._directions.newton import Newton
from ._directions.pivoting import Pivoting
from ._flat.game import as_game, is_finite_game
from ._flat.jacobians import has_forward_derivative
from ._flat.problem import FlatProblem
from ._flat.sparsity import with_sparsity
from ._loop.driver import Scaling
from ._solvers.base import AbstractSolver
from ._solvers.flex import ProxFLEX
from ._solvers.line_search import Acceptance
from ._specialists.base import AbstractSpecialist
from ._specialists.interior import Interior
from ._specialists.logit import LogitNewton
from ._specialists.simplex import SimplexMethod
from ._specialists.splitting import can_split
from ._specialists.tracing import LogitPath
from ._util.arrays import Scalar

_SMALL = 256  # unknowns up to which a factorisation costs only a few cheap steps
_MEDIUM = 2048
SMALL_GAME = 64
_FEW_BOUNDS = 64
_LARGEST_TABLEAU = 4096  # actions of both players together
_STEP_OVERHEAD = 400_000  # in entries of F's data; fitted to the times of whole solves


def fits_dense(problem: FlatProblem) -> bool:
    """Whether an n × n matrix is worth forming."""
    return problem.layout.size <= _MEDIUM


class Plan(NamedTuple):
    """A solver, and what the loop does around it."""

    solver: AbstractSolver
    scaling: Scaling | None = None
    review_every: int = 16
    factorise_from: int | None = None  # the step from which the test of success may factorise
    specialist: AbstractSpecialist | None = None
    may_share: bool = False


class _RoundingAwareFLEX(ProxFLEX):
    """Follows Newton also where V is only rounding, and so can show no progress.

    Small entries, and directions in which F is nearly flat, may be far from settled by then.
    """

    def _acceptance(self) -> Acceptance:
        return super()._acceptance()._replace(trusts_rounding=True)


def default_plan(problem: FlatProblem, is_watched: bool = True) -> Plan:
    """A solve that `is_watched` by `history` or `progress` takes all its steps in the loop."""
    if problem.operator.is_normal_form and (is_watched or problem.is_unrolled):
        raise ValueError(
            "The default solver follows a `normal_form` game's logit path outside the loop, so it "
            "takes no `history`, `progress`, `max_steps=0` or `Unrolled`. Leave that out."
        )
    specialist = None if is_watched else default_specialist(problem)
    direction, backtracks = _default_direction(problem, specialist)
    options: dict[str, Any] = dict(backtracks=backtracks, step_size=_step_size(problem))
    if not is_scaled(problem):
        return Plan(ProxFLEX(Bounded(direction), **options), specialist=specialist)
    rarely = Scaling(dense=False, first_renewal=64, longest_gap=2**30)
    if not (fits_dense(problem) and has_forward_derivative(problem)):
        return Plan(ProxFLEX(Bounded(direction), **options), rarely, specialist=specialist)
    solver = _RoundingAwareFLEX(Bounded(direction), **options)
    plan = Plan(
        solver, rarely, specialist=specialist, may_share=can_split(problem) and not is_watched
    )
    if problem.layout.size <= _SMALL:
        often = Scaling(dense=True, first_renewal=12, longest_gap=32)
        return plan._replace(scaling=often, review_every=2, factorise_from=0)
    # A costly factorisation is spent on the test only once the steps have cost a quarter as much.
    cost = _steps_per_factorisation(problem)
    return plan._replace(factorise_from=0 if cost <= 40 else cost // 4)


def named_plan(problem: FlatProblem, solver: AbstractSolver, is_watched: bool) -> Plan:
    """A named solver runs as it is, but the interior-point method cannot do without units."""
    if not solver.is_interior:
        return Plan(solver)
    once = Scaling(dense=problem.sparsity is None, first_renewal=2**30, longest_gap=2**30)
    return Plan(solver, once, review_every=1, specialist=None if is_watched else Interior())


def prepared(problem: FlatProblem, solver: AbstractSolver | None) -> FlatProblem:
    """What must be done before compiling: plan a sparse factor, if the solver would use one."""
    if solver is not None:
        may_probe = solver.is_interior or not fits_dense(problem)
        return with_sparsity(problem, may_probe) if solver.is_factorising else problem
    if not is_scaled(problem):
        return problem
    problem = dataclasses.replace(problem, lipschitz=None)  # It does not hold in other units.
    has_multipliers = any(prox.is_dual for prox in problem.proxes)
    # Without constraints or with a cheap prox, steps without a matrix are seldom beaten.
    has_box = any(prox.is_constraint and not prox.is_free for prox in problem.proxes)
    if problem.has_bounds and (has_multipliers or has_box) and not problem.is_unrolled:
        return with_sparsity(problem, may_probe=has_multipliers and problem.layout.size > _SMALL)
    return problem


def is_scaled(problem: FlatProblem) -> bool:
    """Whether the default chooses units. A game's probabilities have theirs by nature."""
    return not is_finite_game(problem)


def default_specialist(problem: FlatProblem) -> AbstractSpecialist | None:
    """What to try before the loop. Reverse mode cannot run through a specialist."""
    if problem.operator.is_normal_form:
        return LogitPath()
    game = as_game(problem)
    if game is None:
        return Interior() if _suits_interior(problem) else None
    if problem.is_unrolled or problem.layout.size > _LARGEST_TABLEAU:
        return None
    if game.is_exact:
        return SimplexMethod()
    return LogitNewton() if game.is_logit else None


def _suits_interior(problem: FlatProblem) -> bool:
    """Newton's method compiles faster, and is as good while it has few active bounds to guess."""
    if problem.is_unrolled or not problem.has_bounds:
        return False
    if problem.sparsity is not None:
        return True
    size = problem.layout.size
    has_many = size > _FEW_BOUNDS and any(prox.is_dual for prox in problem.proxes)
    fits = size <= (_LARGEST_TABLEAU if problem.operator.is_stated else _MEDIUM)
    return (has_many or problem.operator.is_program) and fits and has_forward_derivative(problem)


def _step_size(problem: FlatProblem) -> Scalar | None:
    """For a small game a crude bound on L does as well as adapting, and compiles faster."""
    game, is_small = as_game(problem), problem.layout.size <= SMALL_GAME
    is_ours = problem.lipschitz is None and not problem.is_unrolled
    return game.safe_step if game is not None and is_small and is_ours else None


def _default_direction(
    problem: FlatProblem, specialist: AbstractSpecialist | None
) -> tuple[AbstractDirection, int]:
    size = problem.layout.size
    if default_specialist(problem) == SimplexMethod():
        return Newton() if specialist else Handover(Pivoting(), Newton(), window=1), 0
    if problem.sparsity is not None:
        return Newton(), 0
    if fits_dense(problem) and has_forward_derivative(problem):
        if size <= _SMALL:
            return Newton(), 0
        return Handover(Anderson(), Newton(), window=_steps_per_factorisation(problem)), 1
    if problem.operator.is_bilinear:
        return Halpern(), 0
    return Anderson(_affordable_memory(problem)), 2


def _data_size(problem: FlatProblem) -> int:
    """The number of entries in F's data, which stands in for F's cost."""
    return sum(map(jnp.size, jax.tree.leaves(problem.operator)))


def _affordable_memory(problem: FlatProblem) -> int:
    """Anderson's memory m. Reading it costs m × n a step, and each row saves less than the last.

    The two balance at a square root of what the rest of a step costs, per unknown.
    """
    rest = (_STEP_OVERHEAD + _data_size(problem)) / problem.layout.size
    return min(max(int(math.sqrt(10 * rest)), 5), 20)


def _steps_per_factorisation(problem: FlatProblem) -> int:
    """How many Anderson steps cost about as much as one of Newton's, and at least ten.

    A sparse problem has a cheaper step, so it factorises later.
    """
    n = problem.layout.size
    return max(10, n**3 // (200 * (_data_size(problem) + 30 * n)))
