"""The default for a general F, chosen from the problem's size and structure."""

import math

import jax
import jax.numpy as jnp

from ..._flat.curvature import Players
from ..._flat.jacobians import fits_dense, has_forward_derivative
from ..._flat.problem import FlatProblem
from ..._flex.directions.anderson import Anderson
from ..._flex.directions.base import AbstractDirection
from ..._flex.directions.bounded import Bounded
from ..._flex.directions.halpern import Halpern
from ..._flex.directions.handover import Handover
from ..._flex.directions.newton import Newton
from ..._flex.flex import FLEX, ProxFLEX
from ..._flex.loop.setup import Setup
from ..._util.arrays import Mask, eps
from ..base import AbstractKind
from .trust import Trusted
from .with_factor import WithFactor
from .without_factor import FEW, WithoutFactor

_SMALL = 256  # unknowns up to which Newton's direction serves an unrolled solve
_STEP_OVERHEAD = 400_000  # in entries of F's data; fitted to the times of whole solves
_MEMORY_OF_A_LAYER = 4  # Its members share F's cost, but each reads its own past steps.


def default_kind(
    problem: FlatProblem, players: Players | None, maximiser: Mask | None, may_factorise: bool
) -> AbstractKind:
    """`may_factorise` is for the derivative."""
    size, operator = problem.layout.size, problem.operator
    has_factor = can_factorise(problem) and problem.precision <= eps(problem.layout)
    # Products with the Jacobian gain little on a rotation, which multipliers are too.
    is_rotation = operator.is_bilinear or problem.is_dual is not None
    prefers_factor = has_factor and (is_rotation or problem.sparsity is not None or size <= FEW)
    if prefers_factor and not problem.is_unrolled:
        return WithFactor(players)
    fallback = WithFactor(players) if has_factor and not problem.is_unrolled else None
    is_unrolled_newton = problem.is_unrolled and has_factor and (prefers_factor or size <= _SMALL)
    direction = Newton() if is_unrolled_newton else _direction(problem, maximiser, fallback)
    is_halpern = isinstance(direction, Halpern)
    method = FLEX if problem.is_free and isinstance(direction, Anderson) else ProxFLEX
    if not (operator.has_constant_jacobian or operator.is_fixed_point):
        direction = Trusted(direction)
    setup = Setup(
        solver=method(Bounded(direction), backtracks=1 if method is FLEX else 0),
        is_scaled=not operator.is_fixed_point,
        maximiser=maximiser,
        window=None if fallback is None else _steps_per_factorisation(problem),
        # Between two of Halpern's restarts the error can stand still for long.
        patience=400 if is_halpern else 48,
        work=Halpern().steps if is_halpern else 1,
    )
    return WithoutFactor(setup, players, may_factorise, size, fallback)


def setup_for_game(problem: FlatProblem, first: AbstractDirection | None) -> Setup:
    """For a matrix game that must be stepped. Its probabilities need no scaling."""
    direction = Newton() if can_factorise(problem) else Halpern()
    direction = direction if first is None else Handover(first, Newton(), window=1)
    return Setup(ProxFLEX(Bounded(direction), backtracks=0), is_game=True)


def can_factorise(problem: FlatProblem) -> bool:
    return (problem.sparsity is not None or fits_dense(problem)) and has_forward_derivative(problem)


def _direction(
    problem: FlatProblem, maximiser: Mask | None, fallback: AbstractKind | None
) -> AbstractDirection:
    if problem.operator.is_bilinear or (maximiser is not None and fallback is None):
        return Halpern()
    return Anderson(_affordable_memory(problem))


def _data_size(problem: FlatProblem) -> int:
    """The number of entries in F's data, which stands in for F's cost."""
    return sum(map(jnp.size, jax.tree.leaves(problem.operator)))


def _affordable_memory(problem: FlatProblem) -> int:
    """Anderson's memory m. Reading it costs m × n a step, and each row saves less than the last.

    The two balance at a square root of what the rest of a step costs, per unknown.
    """
    if problem.operator.is_fixed_point:
        return _MEMORY_OF_A_LAYER
    rest = (_STEP_OVERHEAD + _data_size(problem)) / problem.layout.size
    return min(max(int(math.sqrt(10 * rest)), 5), 10 if fits_dense(problem) else 20)


def _steps_per_factorisation(problem: FlatProblem) -> int:
    """How many Anderson steps cost about as much as one of Newton's, and at least 32."""
    n = problem.layout.size
    return max(32, n // 8, n**3 // (200 * (_data_size(problem) + 30 * n)))
