"""Restarted Halpern iteration (Halpern 1967), with the restarts of Lu and Yang (2024)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector, all_finite, norm, select
from ..._util.inputs import require_count
from ..lyapunov import Point, extragradient_step
from .base import AbstractDirection

# Restart when the residual has fallen this far; or this far, and is rising; or when the
# cycle has taken this share of all steps.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36


class _Cycle(NamedTuple):
    y: Vector  # Halpern's own iterate, kept even when the line search refuses it
    anchor: Vector
    age: Scalar  # steps since the restart
    total: Scalar
    at_restart: Scalar  # the residual ‖y − w‖ then
    previous: Scalar


class Halpern(AbstractDirection):
    """Runs anchored extragradient steps with restarts, and proposes where they lead.

    It stores two vectors and needs no derivative. Choose it for large problems that are
    mostly rotation, such as games and linear programs. `backtracks=0` is enough.

    Args:
        steps: Extragradient steps for each proposal. Each costs two F and two proxes.
    """

    steps: int = eqx.field(default=32, static=True)

    def __check_init__(self) -> None:
        require_count(self.steps, "steps", 1)

    def init(self, problem: FlatProblem, point: Point) -> _Cycle:
        zero, size = jnp.zeros_like(point.step_size), norm(point.r)
        return _Cycle(point.z, point.z, zero, zero, size, size)

    def propose(self, problem: FlatProblem, point: Point, memory: _Cycle) -> tuple[Vector, _Cycle]:
        step = point.step_size

        def advance(carry: tuple[Vector, Vector, Vector], age: Scalar) -> tuple[tuple, None]:
            *_, w = extragradient_step(problem, carry[0], problem.F(carry[0]), step)
            return (w + (memory.anchor - w) / (age + 1), carry[0], w), None

        ages = memory.age + jnp.arange(1, self.steps + 1, dtype=step.dtype)
        (y, before, w), _ = lax.scan(advance, (memory.y, memory.y, memory.y), ages)
        size, age, total = norm(before - w), ages[-1], memory.total + self.steps
        restart = (
            (size <= _SUFFICIENT * memory.at_restart)
            | ((size <= _NECESSARY * memory.at_restart) & (size > memory.previous))
            | (age >= _LONGEST * total)
        )
        going = _Cycle(y, memory.anchor, age, total, memory.at_restart, size)
        cycle = select(restart, _Cycle(w, w, 0 * age, total, size, size), going)
        return w - point.z, select(all_finite(w), cycle, self.init(problem, point))

    def evaluations(self, problem: FlatProblem, memory: _Cycle) -> tuple[int, int]:
        return 2 * self.steps, 2 * self.steps
