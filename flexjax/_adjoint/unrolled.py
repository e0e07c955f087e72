"""The derivative of the steps that were taken."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
from jaxtyping import Array

from .._flat.problem import FlatProblem
from .._loop.driver import Outcome, Settings, run
from .._util.arrays import Vector
from .base import AbstractAdjoint

T = TypeVar("T")


def bounded_while_loop(
    cond: Callable[[T], Array], body: Callable[[T], T], init: T, *, max_steps: int
) -> T:
    """Checkpointed on two levels, so it stores about 2√max_steps states.

    Equinox's "checkpointed" kind stores fewer, but has no forward mode.
    """
    base = max(2, math.isqrt(max_steps) + 1)
    return eqxi.while_loop(cond, body, init, max_steps=max_steps, kind="bounded", base=base)


class Unrolled(AbstractAdjoint):
    """Differentiates through the steps that were taken, with checkpoints.

    Choose it for a solve that you cut short on purpose with `max_steps`, or for a
    derivative with respect to `z0` or the step size. For a converged solve `Implicit` is
    faster and more accurate.
    """

    def prepare(self, problem: FlatProblem) -> FlatProblem:
        return dataclasses.replace(problem, is_unrolled=True)

    def run(self, problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
        return run(problem, z0, settings, bounded_while_loop)
