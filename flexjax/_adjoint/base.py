"""What `solve` asks of an adjoint."""

import abc

import equinox as eqx

from .._flat.problem import FlatProblem
from .._kinds.base import AbstractKind, Outcome, Request
from .._util.arrays import Vector


class AbstractAdjoint(eqx.Module):
    """Runs a solve in a way that JAX can differentiate."""

    def prepare(self, problem: FlatProblem) -> FlatProblem:
        return problem

    @abc.abstractmethod
    def run(
        self, kind: AbstractKind, problem: FlatProblem, z0: Vector, request: Request
    ) -> Outcome: ...
