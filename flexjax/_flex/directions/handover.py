"""Cheap steps first, costly ones once those slow down."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..._flat.problem import FlatProblem
from ..._jax.branches import either, unless
from ..._util.arrays import Flag, Scalar, Vector, select
from ..._util.inputs import require_count
from ..lyapunov import Point
from .base import AbstractDirection, require_direction

_PROGRESS = 0.1  # the factor by which V must fall in each window


class Stages(NamedTuple):
    first: PyTree
    then: PyTree
    handed_over: Flag
    left: Int[Array, ""]  # steps until the window ends
    mark: Scalar  # γ²V when the window began


class Handover(AbstractDirection):
    """Follows `first` while it makes good progress, and `then` from there on.

    `Handover(Anderson(), Newton())` solves an easy problem without any factorisation, and
    gives Newton a good start on a hard one.

    Args:
        first: The cheap direction.
        then: The direction that finishes.
        window: `first` keeps its place as long as V falls tenfold in this many steps.
    """

    first: AbstractDirection
    then: AbstractDirection
    window: int = eqx.field(default=10, kw_only=True, static=True)

    def __check_init__(self) -> None:
        require_direction(self.first, "first")
        require_direction(self.then, "then")
        require_count(self.window, "window", 1)

    @property
    def is_factorising(self) -> bool:
        return self.first.is_factorising or self.then.is_factorising

    def init(self, problem: FlatProblem, point: Point) -> Stages:
        first, then = self.first.init(problem, point), self.then.init(problem, point)
        return Stages(first, then, jnp.array(False), jnp.int32(self.window), point.merit)

    def restart(self, problem: FlatProblem, point: Point, memory: Stages) -> Stages:
        first = self.first.restart(problem, point, memory.first)
        then = self.then.restart(problem, point, memory.then)
        return Stages(first, then, memory.handed_over, jnp.int32(self.window), point.merit)

    def propose(self, problem: FlatProblem, point: Point, memory: Stages) -> tuple[Vector, Stages]:
        ended = memory.left == 0
        slow = ended & ~memory.handed_over & ~(point.merit <= _PROGRESS * memory.mark)
        memory = memory._replace(
            handed_over=memory.handed_over | slow,
            left=jnp.where(ended, self.window, memory.left) - 1,
            mark=jnp.where(ended, point.merit, memory.mark),
        )

        def early() -> tuple[Vector, Any, Any]:
            return *self.first.propose(problem, point, memory.first), memory.then

        def late() -> tuple[Vector, Any, Any]:
            then = select(slow, self.then.init(problem, point), memory.then)
            d, then = self.then.propose(problem, point, then)
            return d, memory.first, then

        like = point.z, memory.first, memory.then
        d, first, then = either(memory.handed_over, late, early, like)
        return d, memory._replace(first=first, then=then)

    def update(self, memory: Stages, old: Point, new: Point, tau: Scalar) -> Stages:
        # The cheap direction's memory stays out of `cond`, which would copy it.
        first = self.first.update(memory.first, old, new, tau)
        late = lambda: self.then.update(memory.then, old, new, tau)
        then = unless(~memory.handed_over, memory.then, late)
        return memory._replace(first=first, then=then)

    def evaluations(self, problem: FlatProblem, memory: Stages) -> tuple[Any, Any]:
        early = self.first.evaluations(problem, memory.first)
        late = self.then.evaluations(problem, memory.then)
        return select(memory.handed_over, tuple(late), tuple(early))
