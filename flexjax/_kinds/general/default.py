"""The default solver, chosen from a problem's size and structure."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from ..._directions.anderson import Anderson
from ..._directions.base import AbstractDirection
from ..._directions.bounded import Bounded
from ..._directions.halpern import Halpern
from ..._directions.handover import Handover
from ..._flat.jacobians import fits_dense, has_forward_derivative
from ..._flat.problem import FlatProblem
from ..._loop.plan import Plan, Rescaling
from ..._solvers.flex import LenientFLEX, ProxFLEX
from .trust import Trusted, TrustedNewton

_SMALL = 256  # unknowns up to which a factorisation costs only a few cheap steps
_STEP_OVERHEAD = 400_000  # in entries of F's data; fitted to the times of whole solves
_NEVER = 2**30


def default_plan(
    problem: FlatProblem, is_game: bool = False, direction: AbstractDirection | None = None
) -> Plan:
    """A game's probabilities need no scaling. `direction` replaces the usual one."""
    can_factorise = problem.sparsity is not None or fits_dense(problem)
    can_factorise &= has_forward_derivative(problem)
    usual, backtracks = _direction(problem, can_factorise)
    direction, backtracks = (usual, backtracks) if direction is None else (direction, 0)
    options: dict[str, Any] = dict(direction=Bounded(direction), backtracks=backtracks)
    if is_game:
        return Plan(ProxFLEX(**options), is_game=True)
    rarely = Rescaling(by_jacobian=False, first_gap=64, longest_gap=_NEVER)
    if not can_factorise:
        return Plan(ProxFLEX(**options), rarely)
    plan = Plan(LenientFLEX(**options), rarely, review_every=2, factorise_from=0)
    if problem.sparsity is not None:
        return plan
    if problem.layout.size <= _SMALL:
        often = Rescaling(by_jacobian=True, first_gap=12, longest_gap=32)
        return dataclasses.replace(plan, rescaling=often)
    # A costly factorisation is spent on the test only once the steps have cost a quarter as much.
    cost = _steps_per_factorisation(problem)
    return dataclasses.replace(plan, factorise_from=0 if cost <= 40 else cost // 4)


def _direction(problem: FlatProblem, can_factorise: bool) -> tuple[AbstractDirection, int]:
    """The direction, and its backtracks."""
    trusted = (lambda direction: direction) if problem.operator.is_affine else Trusted
    if not can_factorise and problem.operator.is_bilinear:
        return Halpern(), 0
    if not can_factorise:
        return trusted(Anderson(_affordable_memory(problem))), 2
    # Anderson gains little on a bilinear F, which is all rotation.
    if (
        problem.sparsity is not None
        or problem.layout.size <= _SMALL
        or problem.operator.is_bilinear
    ):
        return TrustedNewton(), 0
    window = _steps_per_factorisation(problem)
    return Handover(trusted(Anderson()), TrustedNewton(), window=window), 1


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
