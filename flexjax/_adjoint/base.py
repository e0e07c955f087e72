"""What `solve` asks of an adjoint."""

import abc

import equinox as eqx

from .._flat.problem import FlatProblem
from .._loop.driver import Outcome, Settings
from .._util.arrays import Vector


class AbstractAdjoint(eqx.Module):
    """Runs the loop in a way that JAX can differentiate."""

    def prepare(self, problem: FlatProblem) -> FlatProblem:
        return problem

    @abc.abstractmethod
    def run(self, problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome: ...
