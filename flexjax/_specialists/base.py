"""What the loop asks of a specialist."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from .._flat.point import Candidate, Evals
from .._flat.problem import FlatProblem
from .._util.arrays import Scalar, Vector


class Attempt(NamedTuple):
    """A feasible point, in the units of `problem`. Only the stopping rule says if it is right."""

    problem: FlatProblem
    candidate: Candidate
    step_size: Scalar  # a safe γ, by which the stopping rule and the derivative measure
    steps: Int[Array, ""]
    evals: Evals
    amplification: Scalar | float = 0.0  # a bound on the distance for each unit of residual


class AbstractSpecialist(eqx.Module):
    """A fast method with no guarantee. It should do about the same work on every problem."""

    @abc.abstractmethod
    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        """Aim at errors of `rtol` beside the terms of F."""
