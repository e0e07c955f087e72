"""A summable bound on a direction, under which the paper proves convergence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector, divide, norm
from ..._util.inputs import require_positive
from ..lyapunov import Point
from .base import AbstractDirection, require_direction


class _Budget(NamedTuple):
    inner: PyTree
    length: Scalar  # of the start and its first step
    k: Scalar


class Bounded(AbstractDirection):
    """Shortens the k-th proposal to at most radius × length / k^1.1.

    The lengths then have a finite sum, so the iterates converge on every monotone
    Lipschitz problem that has a solution, whatever the direction proposes.

    Args:
        direction: The direction to bound.
        radius: The first bound, in units of length = ‖z⁰‖ + ‖z⁰ − z̄⁰‖. The default binds
            only on a direction that runs away.
    """

    direction: AbstractDirection
    radius: ArrayLike = 1e12

    def __check_init__(self) -> None:
        require_direction(self.direction, "direction")
        require_positive(self.radius, "radius")

    @property
    def is_factorising(self) -> bool:
        return self.direction.is_factorising

    def init(self, problem: FlatProblem, point: Point) -> _Budget:
        length = norm(point.z) + norm(point.r)
        return _Budget(self.direction.init(problem, point), length, jnp.ones_like(length))

    def restart(self, problem: FlatProblem, point: Point, memory: _Budget) -> _Budget:
        return memory._replace(inner=self.direction.restart(problem, point, memory.inner))

    def propose(
        self, problem: FlatProblem, point: Point, memory: _Budget
    ) -> tuple[Vector, _Budget]:
        d, inner = self.direction.propose(problem, point, memory.inner)
        bound, size = self.radius * memory.length * memory.k**-1.1, norm(d)
        shrink = divide(bound, jnp.where(size > bound, size, 0), 1.0)
        return shrink * d, _Budget(inner, memory.length, memory.k + 1)

    def update(self, memory: _Budget, old: Point, new: Point, tau: Scalar) -> _Budget:
        return memory._replace(inner=self.direction.update(memory.inner, old, new, tau))

    def evaluations(self, problem: FlatProblem, memory: _Budget) -> tuple[Any, Any]:
        return self.direction.evaluations(problem, memory.inner)
