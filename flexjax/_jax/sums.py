"""Sums and products, arranged so that XLA makes few kernels of them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._util.arrays import Matrix, Scalar, Vector
from .._util.inputs import is_sparse
from .platform import stays_on_one_cpu

SHORT = 1024  # entries, up to which one running sum is fast and rounds little
_RUN = 8
# A GPU's kernel has 48 KiB of shared memory, and each reduction in float64 can take 8.25 KiB.
_MOST_IN_A_KERNEL = 5
# Up to this size XLA fuses a sum of products with its neighbours, which it never does a `dot`.
_LARGEST_FUSED = 32


def sums(*terms: Array) -> tuple[Array, ...]:
    """The sum over the last axis of each array.

    On small arrays XLA spends its time, compiling and running, per kernel. So these share
    one. On large arrays it spends it on writing each term out before summing it. So the
    shared kernel adds short runs, and separate sums, which round less, add up the runs.
    """
    *batch, size = terms[0].shape
    if size <= SHORT:
        return _reduced(lax.add, terms)
    if not stays_on_one_cpu():  # cutting a sharded vector into runs would move it
        return tuple(jnp.sum(x, axis=-1) for x in terms)
    cut = size - size % _RUN
    runs = _reduced(lax.add, [x[..., :cut].reshape(*batch, cut // _RUN, _RUN) for x in terms])
    rests = _reduced(lax.add, [x[..., cut:] for x in terms])
    return tuple(jnp.sum(run, axis=-1) + rest for run, rest in zip(runs, rests, strict=True))


def maxima(*terms: Array) -> tuple[Array, ...]:
    """The maximum over the last axis of each array, in few kernels. No entry may be negative."""
    return _reduced(lax.max, terms)


def _reduced(combine: Callable[[Array, Array], Array], terms: Sequence[Array]) -> tuple[Array, ...]:
    group, rest = tuple(terms[:_MOST_IN_A_KERNEL]), terms[_MOST_IN_A_KERNEL:]
    zeros = tuple(np.zeros((), x.dtype) for x in group)
    found = lax.reduce(group, zeros, lambda a, b: tuple(map(combine, a, b)), (group[0].ndim - 1,))
    return (*found, *_reduced(combine, rest)) if rest else found


def norms(*vectors: Vector) -> tuple[Scalar, ...]:
    """For decisions only: these have no derivative."""
    return tuple(jnp.sqrt(jnp.stack(sums(*(x * x for x in lax.stop_gradient(vectors))))))


def products(A: Any, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Ay and xᵀA. The second is not written `A.T @ x`, for which XLA may build the transpose."""
    if is_sparse(A) or max(A.shape) > _LARGEST_FUSED:
        return A @ y, x @ A
    return jnp.sum(A * y[None], axis=1), jnp.sum(A * x[:, None], axis=0)


def times_transpose(A: Matrix, B: Matrix) -> Matrix:
    """ABᵀ. In a batch, a `dot` of small matrices would call a library for each member."""
    if max(*A.shape, *B.shape) > _LARGEST_FUSED:
        return A @ B.T
    return jnp.sum(A.T[:, :, None] * B.T[:, None], axis=0)


def mean_along(table: Array, weights: Vector, axis: int) -> Array:
    """The weighted sum over one axis. The Jacobian of a `dot` would call a library at any size."""
    if table.size > _LARGEST_FUSED**2:
        return jnp.tensordot(table, weights, (axis, 0))
    return jnp.sum(table * lax.broadcast_in_dim(weights, table.shape, (axis,)), axis)
