"""The derivative of any problem, from z = prox(z − γF(z)) on its solution's active set."""

from .._flat.natural_map import NaturalMap, factorised
from .._flat.problem import FlatProblem
from .._jax.batching import scheduled
from .._linalg.base import AbstractInverse, Linear
from .._linalg.rank import rank_of
from .._linalg.sparse import with_plan
from .._util.arrays import Count, Vector
from .base import AbstractKind
from .tangent import (
    Linearised,
    LinearSolve,
    by_factor,
    least_squares_if_singular,
    with_factor_or_least_squares,
)


class AbstractNatural(AbstractKind):
    """The point is in the scaling of its `NaturalMap`."""

    def value(self, problem: FlatProblem, point: Vector, active_set: NaturalMap) -> Vector:
        return active_set.scaled(problem).times_scaling(point)

    def equations(self, problem: FlatProblem, point: Vector, active_set: NaturalMap) -> Vector:
        return active_set.equations(problem, point)

    def linearise(self, problem: FlatProblem, point: Vector, active_set: NaturalMap) -> Linear:
        return active_set.linearise(problem, point)

    def linear_solve(self, system: Linearised) -> LinearSolve:
        if system.outcome.factor is None and not system.iteration.matrix_free:
            system = system.holding(*scheduled(_factor_and_rank, system, on_cpu=self.on_cpu))
        return by_factor(system, least_squares_if_singular)


def with_new_factor(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """A `Try` for a member that has no factor of its own."""
    return with_factor_or_least_squares(system.holding(*_factor_and_rank(system)), b, transposed)


def _factor_and_rank(system: Linearised) -> tuple[AbstractInverse, Count]:
    point = system.outcome.point
    factor, jacobian = factorised(system.problem, point, system.outcome.active_set)
    return with_plan(factor, None), rank_of(jacobian, point)
