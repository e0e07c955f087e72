"""What a direction must provide."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._flat.problem import FlatProblem
from ..._util.arrays import Scalar, Vector
from ..lyapunov import Point

_DENSE_LIMIT = 2**14  # 2 GB for one float64 matrix


class AbstractDirection(eqx.Module):
    """Proposes a step d from z. The solver's line search decides how much of it to take.

    Only `propose` is required. A direction keeps what it learns in a `memory`, any pytree
    of arrays whose shapes and dtypes stay fixed. It need not be safe: a step that does
    not lower the Lyapunov function is replaced by an extragradient step.
    """

    @property
    def is_factorising(self) -> bool:
        return False

    def init(self, problem: FlatProblem, point: Point) -> PyTree:
        """Return the memory to start with."""
        return None

    def restart(self, problem: FlatProblem, point: Point, memory: Any) -> PyTree:
        """Return the memory after γ has changed, and r with it. By default a new one."""
        return self.init(problem, point)

    @abc.abstractmethod
    def propose(self, problem: FlatProblem, point: Point, memory: Any) -> tuple[Vector, PyTree]:
        """Return d and the memory. A d that holds a NaN means "no proposal"."""

    def update(self, memory: Any, old: Point, new: Point, tau: Scalar) -> PyTree:
        """Return the memory after the step from `old` to `new`, taken with this τ."""
        return memory

    def evaluations(self, problem: FlatProblem, memory: Any) -> tuple[Any, Any]:
        """How often the `propose` that returned `memory` evaluated F and the prox."""
        return 0, 0


def require_direction(value: Any, name: str) -> None:
    if not isinstance(value, AbstractDirection):
        raise TypeError(
            f"`{name}` must be a direction such as `flexjax.Anderson()`, but is {value!r}."
        )


def no_proposal(point: Point) -> Vector:
    return jnp.full_like(point.z, jnp.nan)


def require_dense_fits(name: str, z: Vector) -> None:
    """Refuse an n × n matrix while tracing, before any memory is taken."""
    n = z.size
    if n > _DENSE_LIMIT:
        raise ValueError(
            f"{name} needs a dense {n} × {n} matrix "
            f"({n * n * z.dtype.itemsize / 1e9:,.0f} GB of memory). Use `Anderson()`, "
            "`Halpern()` or the default solver, which are matrix-free at this size."
        )
