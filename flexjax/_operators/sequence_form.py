"""The operator of a zero-sum game on two polytopes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._util.arrays import Vector
from .._util.inputs import as_arrays
from .._util.layout import Layout
from .._util.matrices import from_blocks, transposed
from ..prox._separable import FreeMultipliers, NonNegative
from .affine import Affine
from .base import AbstractOperator


class _InParts(Affine):
    """An affine F whose unknown is a tuple of vectors."""

    sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def shapes(self) -> Any:
        return self.sizes

    @property
    def has_dense_matrix(self) -> bool:
        return False  # It is not strongly monotone, so a batch gains nothing by sharing it.

    def on_vector(self, layout: Layout, z: Vector) -> Vector:
        return self(z)


class SequenceForm(AbstractOperator):
    """F(x, y) = sign × (Ay, −Aᵀx), where Ex = e and Fy = f are solved through multipliers."""

    A: Any
    E: Any
    e: Any
    F: Any
    f: Any
    sign: int = eqx.field(static=True)

    @property
    def shapes(self) -> tuple[int, int]:
        return tuple(self.A.shape)

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        return self.sign * (self.A @ z[1]), -self.sign * (z[0] @ self.A)

    def with_multipliers(self, z0: PyTree) -> tuple[AbstractOperator, PyTree, PyTree]:
        sizes = (*self.shapes, len(self.e), len(self.f))
        x, y, u, v, end = map(int, np.cumsum((0, *sizes)))
        blocks = []
        couplings = (self.A, x, y, self.sign), (self.E, u, x, -1), (self.F, v, y, -1)
        for matrix, row, column, sign in couplings:
            mirrored = transposed(matrix, -sign)
            blocks += [(mirrored, column, row), (transposed(mirrored, -1), row, column)]
        q = jnp.concatenate([jnp.zeros(u, self.e.dtype), self.e, self.f])
        prox = NonNegative(), NonNegative(), FreeMultipliers(), FreeMultipliers()
        plans = Layout.of([np.zeros(n) for n in self.shapes], q.dtype).leaves(
            [as_arrays(plan) for plan in z0], "`z0`"
        )
        start = (*plans, *(np.zeros(n, q.dtype) for n in sizes[2:]))
        return _InParts(from_blocks(blocks, (end, end)), q, sizes), prox, start
