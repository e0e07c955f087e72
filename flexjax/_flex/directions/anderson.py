"""Anderson acceleration (Anderson 1965; Fang and Saad 2009)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._flat.problem import FlatProblem
from ..._linalg.dense import Positive, factorise
from ..._util.arrays import Scalar, Vector, divide, eps, norm
from ..._util.inputs import require_count
from ..lyapunov import Point
from .base import AbstractDirection


class _Secants(NamedTuple):
    """Ring buffers of the last pairs (s, y), each divided by ‖y‖."""

    mixed: Float[Array, "m n"]  # s − y
    left: Float[Array, "m n"]  # y for type II; s/‖s‖ for type I
    Y: Float[Array, "m n"] | None  # kept apart for type I only
    gram: Float[Array, "m m"]  # left Yᵀ
    seen: Int[Array, ""]  # pairs so far; rows from here on are unused


class Anderson(AbstractDirection):
    """Extrapolates from the last few residuals, in O(n × memory) and with no derivative.

    Choose it for large problems, or when F has no forward derivative. `Newton` takes far
    fewer steps wherever an n × n matrix is affordable.

    Args:
        memory: How many past steps to use.
        kind: 2 minimises the extrapolated residual, and is the steadier. 1 makes it
            orthogonal to the past steps.
    """

    memory: int = eqx.field(static=True, default=10)
    kind: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        require_count(self.memory, "memory", 1)
        if self.kind not in (1, 2):
            raise ValueError(f"`kind` must be 1 or 2, but is {self.kind!r}.")

    def init(self, problem: FlatProblem, point: Point) -> _Secants:
        # More pairs than unknowns could only make the system singular.
        m, dtype = min(self.memory, point.z.size), point.z.dtype
        rows = jnp.zeros((m, point.z.size), dtype)
        Y = rows if self.kind == 1 else None
        return _Secants(rows, rows, Y, jnp.zeros((m, m), dtype), jnp.int32(0))

    def restart(self, problem: FlatProblem, point: Point, memory: _Secants) -> _Secants:
        return memory._replace(seen=jnp.int32(0))

    def propose(
        self, problem: FlatProblem, point: Point, memory: _Secants
    ) -> tuple[Vector, _Secants]:
        used = jnp.arange(len(memory.gram), dtype=jnp.int32) < memory.seen
        # The rows have unit length, so this ridge follows the scale of the data.
        ridge = 8 * eps(point.z) * jnp.eye(len(used), dtype=point.z.dtype)
        system = jnp.where(used[:, None] & used[None, :], memory.gram, 0) + ridge
        inverse = factorise(system) if self.kind == 1 else Positive(system, problem.is_inline)
        weights = inverse.solve(jnp.where(used, memory.left @ point.r, 0))
        d = -point.r - weights @ memory.mixed
        return jnp.where(jnp.any(weights != 0), d, jnp.nan), memory

    def update(self, memory: _Secants, old: Point, new: Point, tau: Scalar) -> _Secants:
        s, y = new.z - old.z, new.r - old.r
        scale = divide(1, norm(y))
        slot = lax.rem(memory.seen, jnp.int32(len(memory.gram)))
        put = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0)
        if memory.Y is None:
            left, Y = put(memory.left, scale * y), None
            row = column = scale * (left @ y)
        else:
            scaled = scale * s
            unit = divide(1, norm(scaled)) * scaled
            left, Y = put(memory.left, unit), put(memory.Y, scale * y)
            row, column = Y @ unit, scale * (left @ y)
        is_new = jnp.arange(len(row), dtype=jnp.int32) == slot
        gram = jnp.where(is_new[None, :], column[:, None], memory.gram)
        gram = jnp.where(is_new[:, None], row[None, :], gram)
        return _Secants(put(memory.mixed, scale * (s - y)), left, Y, gram, memory.seen + 1)
