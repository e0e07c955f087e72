"""A sparse matrix with a planned elimination, and its factors: gathers and scatters only."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.branches import unless
from .._util.arrays import Matrix, Vector, divide, eps, finite_or_zero
from .base import AbstractInverse, Linear
from .dense import LU, Inverted, blank_dense, diagonal_pivots, factorise
from .elimination import Elimination
from .krylov import corrected

_LARGE_BLOCK = 256  # rows


def _take(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(x: Vector, indices: Array, amounts: Vector) -> Vector:
    return x.at[indices].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(eqx.Module):
    """It answers `@`, `abs` and `shape` as an array does."""

    values: Vector
    plan: Elimination
    product: Linear | None = None  # with the true matrix, if the pattern is only a guess

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.plan.diagonal), len(self.plan.diagonal)

    def __matmul__(self, x: Vector) -> Vector:
        if self.product is not None:
            return self.product(x)
        return _add(jnp.zeros_like(x), self.plan.rows, self.values * _take(x, self.plan.columns))

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.values), self.plan)


class SparseLU(AbstractInverse):
    """LDU, where L and U have a unit diagonal and the last block of D is dense."""

    plan: Elimination
    below: Matrix  # in the chunks of the plan's edges
    above: Matrix
    pivots: Vector
    tail: Inverted | LU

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


def sparse_lu(
    values: Vector, diagonal: Vector, plan: Elimination, is_monotone: bool = False
) -> tuple[SparseLU, Matrix]:
    """The factor of a matrix plus a diagonal, and the dense block that the elimination ends in."""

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
    # The updates round a small diagonal away, and would leave redundant rows with a pivot of zero.
    tail = slots[-2 - count**2 : -2].reshape(count, count)
    tail = jnp.where(jnp.eye(count, dtype=bool), (1 + 2 * eps(values)) * tail, tail)
    pivots = usable(slots[:size]).at[plan.tail].set(1)
    of_edges = _take(jnp.concatenate([pivots, slots[-1:]]), plan.edges[:, 0])
    below, above = (_take(slots, plan.edges[:, 2] + side) / of_edges for side in (0, 1))
    # A program's block can be nearly singular, where triangular factors round less than an inverse.
    of_tail = factorise(tail, largest_inlined=0) if is_monotone else factorise(tail)
    return SparseLU(plan, below, above, pivots, of_tail), tail


def blank_sparse(plan: Elimination, dtype: Any) -> SparseLU:
    """Zeros in the shape of a factor that has dropped its plan."""
    edges, pivots = jnp.zeros(plan.edges[:, 0].shape, dtype), jnp.zeros(len(plan.diagonal), dtype)
    return SparseLU(None, edges, edges, pivots, blank_dense(len(plan.tail), dtype))  # pyright: ignore


def inverse_and_pivots(
    J: Matrix | Sparse, diagonal: Vector, is_monotone: bool = False, may_guess: bool = False
) -> tuple[AbstractInverse, Vector]:
    """The factor of J plus a diagonal, and each row's pivot in an elimination without exchanges.

    Those of a large dense block cost five times its factor. If we `may_guess`, they are taken to be
    positive where the block's determinant is, and all the pivots before it are.
    """
    if isinstance(J, Sparse):
        inverse, block = sparse_lu(J.values, diagonal, J.plan, is_monotone)
        pivots, places, of_block = inverse.pivots, J.plan.tail, inverse.tail
    else:
        block, pivots, places = J + jnp.diag(diagonal), jnp.ones_like(diagonal), slice(None)
        inverse = of_block = factorise(block)
    counted = lambda: pivots.at[places].set(diagonal_pivots(block))
    if may_guess and len(block) > _LARGE_BLOCK:
        return inverse, unless(jnp.all(pivots > 0) & (of_block.sign > 0), pivots, counted)
    return inverse, counted()


def scaled(J: Matrix | Sparse, rows: Vector, columns: Vector) -> Matrix | Sparse:
    """J with each row and each column multiplied by its number."""
    if not isinstance(J, Sparse):
        return rows[:, None] * J * columns[None]
    product = J.product and (lambda x: rows * (J @ (columns * x)))
    values = _take(rows, J.plan.rows) * J.values * _take(columns, J.plan.columns)
    return Sparse(values, J.plan, product)


def with_entries(
    J: Matrix | Sparse, new: Callable[[Array, Array, Array], Array]
) -> Matrix | Sparse:
    """The matrix whose entries are `new(row, column, entry)`, in J's pattern."""
    if isinstance(J, Sparse):
        return Sparse(new(J.plan.rows, J.plan.columns, J.values), J.plan)
    places = jnp.arange(len(J), dtype=jnp.int32)
    return new(places[:, None], places[None], J)


def without_infinities(J: Matrix | Sparse) -> Matrix | Sparse:
    """Zero stands for a slope that is not finite. A sparse matrix has had that done already."""
    return J if isinstance(J, Sparse) else finite_or_zero(J)


def assembled(J: Matrix | Sparse) -> Matrix | Sparse:
    """J as its pattern has it, whose products are cheap and will do for measuring sizes."""
    return Sparse(J.values, J.plan) if isinstance(J, Sparse) else J


def is_guessed(J: Matrix | Sparse) -> bool:
    """Whether J's pattern may have missed entries."""
    return isinstance(J, Sparse) and J.product is not None


def weighted_inverse(
    J: Sparse, weights: Vector, diagonal: Vector
) -> tuple[AbstractInverse, Linear]:
    """For a monotone J whose rows are multiplied by `weights` ≥ 0, plus a `diagonal` > 0.

    Returns the factor, and a solve that corrects it for any entries that J's pattern has missed.
    """
    inverse = sparse_lu(_take(weights, J.plan.rows) * J.values, diagonal, J.plan)[0]
    by_products = lambda b: corrected(lambda x: weights * (J @ x) + diagonal * x, inverse.solve, b)
    return inverse, (lambda b: by_products(b)[0]) if is_guessed(J) else inverse.solve


def spread(J: Matrix | Sparse, x: Vector) -> Vector:
    """The root of Σⱼ(Jᵢⱼxⱼ)² for each row i. A tiny or huge x does not leave the floats' range."""
    return _spread(assembled(J), x)


@jax.jit  # A solve calls it in many places, and traces it once.
def _spread(J: Matrix | Sparse, x: Vector) -> Vector:
    size = jnp.max(jnp.abs(x))
    squares = Sparse(J.values**2, J.plan) if isinstance(J, Sparse) else J**2
    return size * jnp.sqrt(squares @ divide(x, size) ** 2)


def with_plan(inverse: Any, plan: Elimination | None) -> Any:
    """A factor that leaves a solve drops its plan, which a batch would copy for each member."""
    is_factor = lambda x: isinstance(x, SparseLU)
    put = lambda x: eqx.tree_at(lambda x: x.plan, x, plan, is_leaf=lambda x: x is None)
    return jax.tree.map(lambda x: put(x) if is_factor(x) else x, inverse, is_leaf=is_factor)
