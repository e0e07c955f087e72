"""The default solver, chosen from a problem's size and structure."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._directions.anderson import Anderson
from ..._directions.base import AbstractDirection
from ..._directions.bounded import Bounded
from ..._directions.halpern import Halpern
from ..._directions.handover import Handover
from ..._directions.newton import Newton
from ..._flat.jacobians import fits_dense, has_forward_derivative
from ..._flat.problem import FlatProblem
from ..._loop.bare import RoundingAwareFLEX
from ..._solvers.base import AbstractSolver
from ..._solvers.flex import ProxFLEX
from .lent import LentNewton

_SMALL = 256  # unknowns up to which a factorisation costs only a few cheap steps
_STEP_OVERHEAD = 400_000  # in entries of F's data; fitted to the times of whole solves
_NEVER = 2**30


class Scaling(NamedTuple):
    """How the default solver chooses its units."""

    dense: bool  # whether a Jacobian costs no more than a step
    first_renewal: int  # the step at which to choose them again; the gaps then double
    longest_gap: int


class Plan(eqx.Module):
    """A solver, and what the loop does around it."""

    solver: AbstractSolver
    scaling: Scaling | None = eqx.field(static=True, default=None)
    review_every: int = eqx.field(static=True, default=16)
    # The step from which the test of success may factorise. None if it never may.
    factorise_from: int | None = eqx.field(static=True, default=None)
    # Small errors bound what a finite game's players could gain, and that is all they ask.
    is_game: bool = eqx.field(static=True, default=False)


def default_plan(
    problem: FlatProblem, is_game: bool = False, direction: AbstractDirection | None = None
) -> Plan:
    """A game's probabilities have their units by nature. `direction` replaces the usual one."""
    can_factorise = problem.sparsity is not None or fits_dense(problem)
    can_factorise &= has_forward_derivative(problem)
    # Reverse mode must run through Newton's own factorisation.
    newton = Newton() if problem.is_unrolled or is_game else LentNewton()
    usual, backtracks = _direction(problem, newton if can_factorise else None)
    direction, backtracks = (usual, backtracks) if direction is None else (direction, 0)
    options: dict[str, Any] = dict(direction=Bounded(direction), backtracks=backtracks)
    if is_game:
        return Plan(ProxFLEX(**options), is_game=True)
    rarely = Scaling(dense=False, first_renewal=64, longest_gap=_NEVER)
    if not can_factorise:
        return Plan(ProxFLEX(**options), rarely)
    plan = Plan(RoundingAwareFLEX(**options), rarely, factorise_from=0)
    if problem.sparsity is not None:
        return plan
    if problem.layout.size <= _SMALL:
        often = Scaling(dense=True, first_renewal=12, longest_gap=32)
        return dataclasses.replace(plan, scaling=often, review_every=2)
    # A costly factorisation is spent on the test only once the steps have cost a quarter as much.
    cost = _steps_per_factorisation(problem)
    return dataclasses.replace(plan, factorise_from=0 if cost <= 40 else cost // 4)


def interior_plan(problem: FlatProblem, solver: AbstractSolver) -> Plan:
    """For watching the interior-point method, which cannot do without units."""
    once = Scaling(dense=problem.sparsity is None, first_renewal=_NEVER, longest_gap=_NEVER)
    return Plan(solver, once, review_every=1, factorise_from=0)


def _direction(problem: FlatProblem, newton: Newton | None) -> tuple[AbstractDirection, int]:
    """The direction, and its backtracks."""
    if newton is None and problem.operator.is_bilinear:
        return Halpern(), 0
    if newton is None:
        return Anderson(_affordable_memory(problem)), 2
    if problem.sparsity is not None or problem.layout.size <= _SMALL:
        return newton, 0
    return Handover(Anderson(), newton, window=_steps_per_factorisation(problem)), 1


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
