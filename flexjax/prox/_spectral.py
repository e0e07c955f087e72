"""Proxes that act on a matrix's eigenvalues or singular values.

The derivatives of `eigh` and `svd` divide by the gaps between those values, so they are
NaN at ties. The proxes themselves are smooth there, and have their own rules.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.platform import full_precision, on_finite
from .._util.arrays import Matrix, Scalar, all_finite, divide
from .._util.inputs import require_nonnegative
from ._base import AbstractProx, entrywise, fitted, nan_unless, parameter, total

_eigh = partial(on_finite, lambda S: tuple(jnp.linalg.eigh(S)))


@jax.custom_jvp
def _positive_part(S: Matrix) -> Matrix:
    """A symmetric matrix with its negative eigenvalues set to zero."""
    values, Q = _eigh(S)
    return (Q * jnp.maximum(values, 0)[None, :]) @ Q.T


@_positive_part.defjvp
@full_precision()
def _positive_part_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """The tangent X of P solves |S| X + X |S| = P dS + dS P, where |S| = 2P − S.

    Stated as a linear solve, it can be differentiated again without `eigh`'s derivative.
    """
    (S,), (dS,) = primals, tangents
    P = _positive_part(S)
    values, Q = _eigh(lax.stop_gradient(S))
    sums = jnp.abs(values)[:, None] + jnp.abs(values)[None, :]
    # A pair of zero eigenvalues is a kink, where the tangent is taken to be zero.
    rounding = 8 * jnp.finfo(S.dtype).eps * jnp.max(sums)
    weights = divide(1, jnp.where(sums <= rounding, 0, sums))
    absolute = 2 * P - S
    apply = lambda X: absolute @ X + X @ absolute
    solve = lambda _, B: Q @ (weights * (Q.T @ B @ Q)) @ Q.T
    return P, lax.custom_linear_solve(apply, P @ dS + dS @ P, solve, symmetric=True)


def _each_matrix(fn: Callable[..., Matrix], x: Array, name: str, *numbers: ArrayLike) -> Array:
    if x.ndim < 2:
        raise ValueError(f"`{name}` needs a matrix, but the unknown has shape {x.shape}.")
    batch = x.shape[:-2]
    each = [jnp.broadcast_to(fitted(p, batch, x), batch).ravel() for p in numbers]
    return jax.vmap(fn)(x.reshape(-1, *x.shape[-2:]), *each).reshape(x.shape)


class PSDCone(AbstractProx):
    """The constraint that z is a symmetric positive semidefinite matrix.

    It acts on the last two axes, so z may be a stack of matrices.
    """

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def project(X: Matrix) -> Matrix:
            if X.shape[0] != X.shape[1]:
                raise ValueError(f"`PSDCone` needs a square matrix, not one of shape {X.shape}.")
            P = _positive_part((X + X.T) / 2)
            return (P + P.T) / 2

        return entrywise(lambda x: _each_matrix(project, x, "PSDCone"), v)


class NuclearNorm(AbstractProx):
    """The penalty weight × the sum of z's singular values, which favours low rank.

    It acts on the last two axes, so z may be a stack of matrices.

    Args:
        weight: Zero or more. For a stack it may hold one entry per matrix.
    """

    weight: Array
    is_penalty: ClassVar[bool] = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = parameter(weight, "weight")
        require_nonnegative(self.weight, "weight")

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def prox(X: Matrix, weight: Scalar, step: Scalar) -> Matrix:
            return nan_unless(weight >= 0, _shrink_singular_values(X, step * weight))

        return entrywise(lambda x: _each_matrix(prox, x, "NuclearNorm", self.weight, step), v)

    def penalty(self, z: PyTree) -> Scalar:
        nuclear = lambda x: self.weight * jnp.sum(jnp.linalg.svdvals(x), axis=-1)
        return total(jax.tree.map(nuclear, z))


def _by_dilation(X: Matrix, threshold: Scalar) -> Matrix:
    """[[0, X], [Xᵀ, 0]] has the eigenvalues ±σ, so its shifted positive part holds the prox."""
    m, n = X.shape
    shift = lambda size: -threshold * jnp.eye(size, dtype=X.dtype)
    shrunk = 2 * _positive_part(jnp.block([[shift(m), X], [X.T, shift(n)]]))[:m, m:]
    return jnp.where(threshold == 0, X, shrunk)


@jax.custom_jvp
def _shrink_singular_values(X: Matrix, threshold: Scalar) -> Matrix:
    finite = all_finite(X)
    U, values, Vt = jnp.linalg.svd(jnp.where(finite, X, 0), full_matrices=False)
    return nan_unless(finite, (U * jnp.maximum(values - threshold, 0)[None, :]) @ Vt)


@_shrink_singular_values.defjvp
@full_precision()
def _shrink_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    return _shrink_singular_values(*primals), jax.jvp(_by_dilation, primals, tangents)[1]
