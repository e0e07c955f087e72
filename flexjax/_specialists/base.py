"""What the loop asks of a specialist."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from .._flat.point import Candidate, Evals
from .._flat.problem import FlatProblem
from .._util.arrays import Flag, Scalar, Vector

UNPROVEN = -1


class Attempt(NamedTuple):
    """A feasible point, in the units of `problem`. Only the stopping rule says if it is right."""

    problem: FlatProblem
    candidate: Candidate
    step_size: Scalar  # a safe γ, by which the stopping rule and the derivative measure
    steps: Int[Array, ""]
    evals: Evals
    distance: Scalar | float = 0.0  # to the solution, as far as the method can tell
    is_settled: Flag | bool = False  # whether rounding alone keeps it from doing better
    proven: Array | int = UNPROVEN  # the status, if it has checked that there is no solution


class AbstractSpecialist(eqx.Module):
    """A fast method with no guarantee."""

    is_steady: ClassVar[bool] = True  # It does about the same work on every problem.
    is_last_resort: ClassVar[bool] = False  # The loop has no guarantee on its problems either.

    @abc.abstractmethod
    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        """Aim at errors of `rtol` beside the terms of F."""
