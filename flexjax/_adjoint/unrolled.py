"""The derivative of the steps that were taken."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
from jaxtyping import Array

from .._flat.problem import FlatProblem
from .._kinds.base import AbstractKind, Outcome, Request
from .._kinds.general.without_factor import WithoutFactor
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

    @eqx.filter_jit
    def run(
        self, kind: AbstractKind, problem: FlatProblem, z0: Vector, request: Request
    ) -> Outcome:
        assert isinstance(kind, WithoutFactor)  # Reverse mode can run through no other kind.
        return kind.unrolled(problem, z0, request, bounded_while_loop)
