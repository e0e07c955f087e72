"""From a reduced model and its parameters' values to a problem that `solve` takes."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._problem import Problem
from .._util.arrays import Vector
from .._util.layout import Layout
from .._util.matrices import from_blocks, from_entries, transposed
from ..problems import quadratic_program
from ..problems._affine import Affine
from ..prox._balls import SecondOrderCone
from ..prox._base import AbstractProx, along
from ..prox._exponential import project_exponential
from ..prox._separable import FreeMultipliers, Multipliers
from ..prox._spectral import PSDCone
from ._reduction import Entries, Reduction

_LARGEST_DENSE = 512  # unknowns and rows, up to which dense matrices are faster
_DENSE_SHARE = 0.2  # of the entries, from which a sparse factor would fill in anyway


class Stacked(Affine):
    """The same, for a z that is any pytree. M acts on its entries, end to end."""

    @property
    def shapes(self) -> Any:
        return None

    def on_vector(self, layout: Layout, z: Vector) -> Vector:
        return self(z)


class ConeMultipliers(SecondOrderCone):
    """The multipliers of second-order cones, which lie in the same cones."""

    is_dual: ClassVar[bool] = True


class TriangleMultipliers(AbstractProx):
    """Semidefinite matrices, each as its upper triangle by columns, with √2 off the diagonal."""

    is_dual: ClassVar[bool] = True
    axis: ClassVar[int] = -1

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def project(v: Array) -> Array:
            order = math.isqrt(2 * len(v))
            (columns, rows), places = np.tril_indices(order), np.zeros((order, order), np.int32)
            places[rows, columns] = places[columns, rows] = np.arange(len(v))
            weights = np.where(rows == columns, 1, 2**0.5).astype(v.dtype)
            return PSDCone()((v / weights)[places])[rows, columns] * weights

        return along(project, v, self.axis)


class ExponentialMultipliers(AbstractProx):
    """Those of exponential cones lie in the dual cone, whose projection is Moreau's remainder."""

    is_dual: ClassVar[bool] = True
    axis: ClassVar[int] = -1

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return along(lambda v: v + project_exponential(-v), v, self.axis)


def filled(entries: Entries, values: list[Any], dtype: np.dtype, sparse: bool = False) -> Any:
    """The matrix for these values. It depends only on those that it needs, so that under `vmap`
    a matrix that the batch shares is known to be shared.
    """
    places = np.ravel_multi_index((entries.rows, entries.columns), entries.shape)
    kept, places = np.unique(places, return_inverse=True) if sparse else (None, places)
    result: Any = np.zeros(math.prod(entries.shape) if kept is None else len(kept))
    np.add.at(result, places[entries.sources < 0], entries.coefficients[entries.sources < 0])
    result, start = result.astype(dtype), 0
    for value in values:
        own = (entries.sources >= start) & (entries.sources < start + value.size)
        if own.any():
            terms = entries.coefficients[own].astype(dtype) * value[entries.sources[own] - start]
            result = jnp.asarray(result).at[places[own]].add(terms, mode="promise_in_bounds")
        start += value.size
    if kept is None:
        return result.reshape(entries.shape)
    rows, columns = np.unravel_index(kept, entries.shape)
    return from_entries(result, rows, columns, entries.shape)


def problem_of(model: Reduction, values: list[Any], dtype: np.dtype) -> Problem:
    """Its value begins with the reduction's x."""
    (m, n), count = model.A.shape, len(model.P.rows) + 2 * len(model.A.rows)
    sparse = m + n > _LARGEST_DENSE and count < _DENSE_SHARE * (m + n) ** 2
    rows, shapes, proxes = _by_cone(model)
    ordered = (x.part(rows, np.arange(x.shape[1])) for x in (model.A, model.b))
    (A, b), q = ordered, filled(model.q, values, dtype)[:, 0]
    P, A = (filled(x, values, dtype, sparse) for x in (model.P, A))
    b = filled(b, values, dtype)[:, 0]
    if model.is_program:
        upper = jnp.where(np.arange(m) < model.equations, -b, np.inf)
        return quadratic_program(P if len(model.P.rows) else None, q, A, -b, upper)
    # The conditions of optimality: F(x, y) = (Px + q − Aᵀy, Ax + b), with y in the dual cone.
    blocks = [(x, 0, 0) for x in (transposed(P, 0.5), transposed(transposed(P, 0.5)))]
    M = from_blocks([*blocks, (transposed(A, -1.0), 0, n), (A, n, 0)], (m + n, m + n))
    start = tuple(np.zeros(shape, dtype) for shape in [(n,), *shapes])
    return Problem(Stacked(M, jnp.concatenate([q, b])), (None, *proxes), start=start)


def reading(model: Reduction) -> Entries:
    """The map to the listed variables from the whole value of `problem_of`, end to end."""
    n, read = model.A.shape[1], model.variables
    read = read.part(np.arange(read.shape[0]), np.r_[np.arange(n), n + _by_cone(model)[0]])
    # The multipliers of a `quadratic_program` have the other sign.
    is_flipped = (read.columns >= n) & model.is_program
    return read._replace(coefficients=np.where(is_flipped, -1, 1) * read.coefficients)


def _by_cone(model: Reduction) -> tuple[np.ndarray, list[tuple[int, ...]], list[AbstractProx]]:
    """The rows in a new order, in which the cones of one size are one array with one prox."""
    groups: dict[tuple[type, int], list[np.ndarray]] = {}
    cones = [(FreeMultipliers, model.equations), (Multipliers, model.inequalities)]
    cones += [(ConeMultipliers, size) for size in model.second_order]
    cones += [(TriangleMultipliers, order * (order + 1) // 2) for order in model.semidefinite]
    cones += [(ExponentialMultipliers, 3)] * model.exponential
    start = 0
    for kind, size in cones:
        if size:
            groups.setdefault((kind, size), []).append(start + np.arange(size))
        start += size
    rows = [own for group in groups.values() for own in group]
    shapes = [(len(group), size) for (_, size), group in groups.items()]
    proxes = [ConeMultipliers(axis=-1) if kind is ConeMultipliers else kind() for kind, _ in groups]
    return np.concatenate([np.arange(0), *rows]), shapes, proxes  # pyright: ignore
