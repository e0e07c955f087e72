"""A sparse matrix with a planned elimination, and its factors: gathers and scatters only."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import Matrix, Vector, divide, eps
from .base import AbstractInverse, Linear
from .dense import factorise
from .elimination import Elimination
from .krylov import corrected


def _take(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(x: Vector, indices: Array, amounts: Vector) -> Vector:
    return x.at[indices].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(eqx.Module):
    """It answers `@`, `abs` and `diagonal` as an array does."""

    values: Vector
    plan: Elimination
    product: Linear | None = None  # with the true matrix, if the pattern is only a guess

    def __matmul__(self, x: Vector) -> Vector:
        if self.product is not None:
            return self.product(x)
        return _add(jnp.zeros_like(x), self.plan.rows, self.values * _take(x, self.plan.columns))

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.values), self.plan)

    def diagonal(self) -> Vector:
        own = jnp.where(self.plan.rows == self.plan.columns, self.values, 0)
        return _add(jnp.zeros(len(self.plan.diagonal), own.dtype), self.plan.rows, own)


class SparseLU(AbstractInverse):
    """LDU, where L and U have a unit diagonal and the last block of D is dense."""

    plan: Elimination
    below: Matrix  # in the chunks of the plan's edges
    above: Matrix
    pivots: Vector
    tail: AbstractInverse

    def __init__(
        self, values: Vector, diagonal: Vector, plan: Elimination, is_monotone: bool = False
    ) -> None:
        def usable(pivot: Array) -> Array:
            """A monotone matrix has positive pivots, so any other shows the size of rounding."""
            least = eps(values) ** 0.8
            return jnp.where(pivot > 0, pivot, jnp.maximum(-pivot, least)) if is_monotone else pivot

        # Padding divides by the last slot, and a NaN there would trip `jax_debug_nans`.
        slots = _add(jnp.zeros(len(plan.factor), values.dtype).at[-1].set(1), plan.slots, values)

        def update(slots: Vector, chunk: Array) -> tuple[Vector, None]:
            below, above, pivot = (_take(slots, indices) for indices in chunk[1:])
            return _add(slots, chunk[0], -below / usable(pivot) * above), None

        slots = lax.scan(update, _add(slots, plan.diagonal, diagonal), plan.updates)[0]
        size, count = len(diagonal), len(plan.tail)
        # The updates round the shift away, and would leave redundant rows with a pivot of zero.
        tail = slots[-2 - count**2 : -2].reshape(count, count)
        tail = jnp.where(jnp.eye(count, dtype=bool), (1 + 2 * eps(values)) * tail, tail)
        self.plan, self.tail = plan, factorise(tail)
        self.pivots = usable(slots[:size]).at[plan.tail].set(1)
        pivots = _take(jnp.concatenate([self.pivots, slots[-1:]]), plan.edges[:, 0])
        places = plan.edges[:, 2]
        self.below, self.above = (_take(slots, places + side) / pivots for side in (0, 1))

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        pivots, later, tail = self.plan.edges[:, 0], self.plan.edges[:, 1], self.plan.tail
        below, above = (self.above, self.below) if transposed else (self.below, self.above)

        def push(x: Vector, chunk: tuple[Array, Array, Vector]) -> tuple[Vector, None]:
            source, target, weights = chunk
            return _add(x, target, -weights * _take(x, source)), None

        # Padding reads and writes one more entry, which is thrown away.
        x = lax.scan(push, jnp.pad(b, (0, 1)), (pivots, later, below))[0][:-1] / self.pivots
        x = x.at[tail].set(self.tail.solve(_take(x, tail), transposed))
        return lax.scan(push, jnp.pad(x, (0, 1)), (later, pivots, above), reverse=True)[0][:-1]


def shifted_inverse(
    J: Matrix | Sparse, weights: Vector, diagonal: Vector, is_monotone: bool = False
) -> AbstractInverse:
    """For a J whose rows are multiplied by `weights` ≥ 0, plus a `diagonal` > 0.

    J should be monotone, and `is_monotone` says that it is known to be.
    """
    if isinstance(J, Sparse):
        return SparseLU(_take(weights, J.plan.rows) * J.values, diagonal, J.plan, is_monotone)
    return factorise(weights[:, None] * J + jnp.diag(diagonal))


def solver_for(
    J: Matrix | Sparse, weights: Vector, diagonal: Vector, inverse: AbstractInverse
) -> Linear:
    """The solve of `shifted_inverse`, corrected for any entries that J's pattern has missed."""
    if not isinstance(J, Sparse) or J.product is None:
        return inverse.solve
    return partial(corrected, lambda x: weights * (J @ x) + diagonal * x, inverse.solve)


def spread(J: Matrix | Sparse, x: Vector) -> Vector:
    """The root of Σⱼ(Jᵢⱼxⱼ)² for each row i. A tiny or huge x does not leave the floats' range."""
    size = jnp.max(jnp.abs(x))
    squares = Sparse(J.values**2, J.plan) if isinstance(J, Sparse) else J**2
    return size * jnp.sqrt(squares @ divide(x, size) ** 2)


def with_plan(inverse: Any, plan: Elimination | None) -> Any:
    """A factor that leaves a solve drops its plan, which a batch would copy for each member."""
    is_factor = lambda x: isinstance(x, SparseLU)
    put = lambda x: eqx.tree_at(lambda x: x.plan, x, plan, is_leaf=lambda x: x is None)
    return jax.tree.map(lambda x: put(x) if is_factor(x) else x, inverse, is_leaf=is_factor)
