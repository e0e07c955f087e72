"""Zero-sum game trees."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree

from .._operator import AbstractOperator
from .._problem import Problem
from .._util.arrays import Vector
from .._util.inputs import as_arrays, cast_floats, is_concrete, is_sparse, real_array, stated_dtype
from .._util.layout import Layout
from .._util.matrices import from_blocks, transposed
from ..prox._separable import FreeMultipliers, NonNegative
from ._affine import Affine

_LARGEST_DENSE = 10_000  # entries, above which a known matrix is stored by its nonzeros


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


def sequence_form(A: Any, E: Any, e: Any, F: Any, f: Any, *, maximize: bool = False) -> Problem:
    """Min over x, max over y, of xᵀAy, with Ex = e, Fy = f and x, y ≥ 0. The value is (x, y).

    This is a two-player zero-sum game tree with perfect recall (Koller, Megiddo and von Stengel
    1996). An entry of x or y is the probability that its player chooses a whole sequence of
    actions. `flexjax.interop.from_openspiel` builds one from a game's rules.

    Args:
        A: What x pays y, for each pair of sequences. Dense or sparse, like `E` and `F`.
        E: A row for the empty sequence, and one for each of x's information sets.
        e: One for the first of those rows, and zero for the rest.
        F: The same for y.
        f: The same for y.
        maximize: Whether x maximises xᵀAy instead.
    """
    dtype = stated_dtype(A)
    A, E, F = (_matrix(x, name) for x, name in zip((A, E, F), "AEF", strict=True))
    e, f = real_array(e, "e", ndim=1), real_array(f, "f", ndim=1)
    for name, matrix, shape in (("E", E, (len(e), A.shape[0])), ("F", F, (len(f), A.shape[1]))):
        if matrix.shape != shape:
            raise ValueError(
                f"`{name}` must have a row for each entry of `{name.lower()}` and a column for "
                f"each of its player's sequences in `A`, so shape {shape}, but has {matrix.shape}."
            )
    operator = SequenceForm(*cast_floats((A, E, e, F, f), dtype), sign=-1 if maximize else 1)
    return Problem(operator, _no_prox, start=tuple(np.zeros(n, dtype) for n in A.shape))


def _matrix(matrix: Any, name: str) -> Any:
    matrix = real_array(matrix, name, ndim=2)
    is_known = all(map(is_concrete, jax.tree.leaves(matrix)))
    if is_known and not is_sparse(matrix) and matrix.size > _LARGEST_DENSE:
        return real_array(sp.coo_array(np.asarray(matrix)), name)
    return matrix


def _no_prox(v: PyTree, step: Any) -> PyTree:
    raise TypeError(
        "A `sequence_form` has no cheap prox, so only `solve` and `measures.game_value` take it. "
        "If a solve fails, check that Ex = e and Fy = f have solutions with no negative entry."
    )
