"""The default for a general F, chosen from the problem's size and structure."""

import math
from typing import NamedTuple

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
# Anderson's memory for a fixed point is small, since a batch shares F's weights but not its steps.
_MEMORY_OF_A_LAYER = 4


class Traits(NamedTuple):
    """What the choice among the general methods goes by."""

    size: int
    data_size: int  # the number of entries in F's data, which stands in for F's cost
    fits_dense: bool
    is_sparse: bool  # whether a sparse factor is planned
    has_forward_derivative: bool
    is_narrow: bool  # whether F computes in fewer bits than z has
    is_free: bool  # whether g = 0
    has_multipliers: bool
    is_bilinear: bool
    has_constant_jacobian: bool
    is_fixed_point: bool
    is_unrolled: bool

    @property
    def can_factorise(self) -> bool:
        return (self.is_sparse or self.fits_dense) and self.has_forward_derivative


def traits_of(problem: FlatProblem) -> Traits:
    operator = problem.operator
    return Traits(
        size=problem.layout.size,
        data_size=sum(map(jnp.size, jax.tree.leaves(operator))),
        fits_dense=fits_dense(problem),
        is_sparse=problem.sparsity is not None,
        has_forward_derivative=has_forward_derivative(problem),
        is_narrow=problem.precision > eps(problem.layout),
        is_free=problem.is_free,
        has_multipliers=any(prox.is_dual for prox in problem.proxes),
        is_bilinear=operator.is_bilinear,
        has_constant_jacobian=operator.has_constant_jacobian,
        is_fixed_point=operator.is_fixed_point,
        is_unrolled=problem.is_unrolled,
    )


def default_kind(traits: Traits, players: Players | None, maximiser: Mask | None) -> AbstractKind:
    can_factorise = traits.can_factorise and not traits.is_narrow
    # Products with the Jacobian gain little on a rotation, which multipliers are too.
    is_rotation = traits.is_bilinear or traits.has_multipliers
    prefers_factor = can_factorise and (is_rotation or traits.is_sparse or traits.size <= FEW)
    if prefers_factor and not traits.is_unrolled:
        return WithFactor(players)

    fallback = WithFactor(players) if can_factorise and not traits.is_unrolled else None
    if traits.is_unrolled and can_factorise and (prefers_factor or traits.size <= _SMALL):
        direction = Newton()
    elif traits.is_bilinear or (maximiser is not None and fallback is None):
        direction = Halpern()
    else:
        direction = Anderson(_affordable_memory(traits))
    is_halpern = isinstance(direction, Halpern)
    method = FLEX if traits.is_free and isinstance(direction, Anderson) else ProxFLEX
    if not (traits.has_constant_jacobian or traits.is_fixed_point):
        direction = Trusted(direction)
    setup = Setup(
        solver=method(Bounded(direction), backtracks=1 if method is FLEX else 0),
        is_scaled=not traits.is_fixed_point,
        maximiser=maximiser,
        window=None if fallback is None else _steps_per_factorisation(traits),
        # Between two of Halpern's restarts the error can stand still for long.
        patience=400 if is_halpern else 48,
        work=Halpern().steps if is_halpern else 1,
    )
    return WithoutFactor(setup, players, fallback)


def default_for_game(traits: Traits, first: AbstractDirection | None) -> AbstractKind:
    """For a matrix game that must be stepped. Its probabilities need no scaling."""
    direction = Newton() if traits.can_factorise else Halpern()
    direction = direction if first is None else Handover(first, Newton(), window=1)
    return WithoutFactor(Setup(ProxFLEX(Bounded(direction), backtracks=0), is_game=True), None)


def _affordable_memory(traits: Traits) -> int:
    """Anderson's memory m. Reading it costs m × n a step, and each row saves less than the last.

    The two balance at a square root of what the rest of a step costs, per unknown.
    """
    if traits.is_fixed_point:
        return _MEMORY_OF_A_LAYER
    rest = (_STEP_OVERHEAD + traits.data_size) / traits.size
    return min(max(int(math.sqrt(10 * rest)), 5), 10 if traits.fits_dense else 20)


def _steps_per_factorisation(traits: Traits) -> int:
    """How many Anderson steps cost about as much as one of Newton's, and at least 32."""
    return max(
        32, traits.size // 8, traits.size**3 // (200 * (traits.data_size + 30 * traits.size))
    )
