"""The paper's four problem families. Seed 42 gives its authors' instances.

Each problem has its `lipschitz` and `start` set, so the solvers use the paper's step sizes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import ArrayLike

from ._operator import AbstractOperator
from ._problem import Problem
from ._util.arrays import Matrix, Vector
from ._util.inputs import is_sparse, real_array, require_count, require_nonnegative
from ._util.matrices import row_squares
from .problems._affine import Affine
from .problems._matrix_game import Bilinear
from .prox._separable import L1, Box
from .prox._simplex import Simplex

__all__ = ["bilinear_game", "cournot", "quadratic_minimax", "sparse_logistic"]

# Measured on a CPU: a dense product beats JAX's sparse one above about this density.
_DENSE_ABOVE = 0.08
_DENSE_ENTRIES = 2**27  # 1 GB in float64


def quadratic_minimax(n: int, omega: float = 0.0, seed: int = 42) -> Problem:
    """A random convex-concave quadratic in z = (x, y), with no prox.

    Args:
        n: The length of x, and of y.
        omega: The weight of the curvature. At 0 the problem is bilinear; above, F is
            strongly monotone.
        seed: For `numpy.random.default_rng`.
    """
    require_count(n, "n", 1)
    require_nonnegative(omega, "omega")
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal(n), rng.standard_normal(n)
    draw = lambda: rng.standard_normal((n, n)) / np.sqrt(n)

    def curvature() -> np.ndarray:
        S = draw()
        S = (S + S.T) / 2
        return omega * (S + (abs(np.linalg.eigvalsh(S)[0]) + 1) * np.eye(n))

    A, B, C = curvature(), curvature(), draw()
    F: Any = Bilinear(C, -C @ y, -x @ C)
    if omega > 0:
        F = QuadraticSaddle(A, B, Bilinear(C, F.a - A @ x, F.b + B @ y))
    lipschitz = np.linalg.norm(np.block([[A, C], [-C.T, B]]), 2)
    return Problem(F, lipschitz=lipschitz, start=(np.zeros(n), np.zeros(n)))


def bilinear_game(n: int, seed: int = 42) -> Problem:
    """A zero-sum game with n actions each and random skew-symmetric payoffs `problem.F.A`."""
    require_count(n, "n", 2)
    S = np.random.default_rng(seed).standard_normal((n, n))
    A, uniform = real_array(S - S.T, "A"), np.full(n, 1 / n)
    prox, lipschitz = (Simplex(), Simplex()), np.linalg.norm(A, 2)
    return Problem(Bilinear(A), prox, lipschitz=lipschitz, start=(uniform, uniform))


def cournot(n: int, seed: int = 42) -> Problem:
    """A market of n firms with concave costs and capacities (Bigi and Passacantando 2017).

    Above about 20 firms F is not monotone, so no solver is guaranteed to converge.
    """
    require_count(n, "n", 1)
    rng = np.random.default_rng(seed)
    for _ in range(10**6):
        m, b, capacity = (rng.uniform(*ends, n) for ends in ((150, 250), (30, 50), (3, 7)))
        d = np.sort(rng.uniform(5, 20, n))
        a = np.sort(d / rng.uniform(-10, -5, n))[::-1]
        if np.all((b >= -2 * a * capacity) & (m > b) & (d > -a)):
            M: Any = d[:, None] + np.diag(2 * a + d)
            F, lipschitz = Affine(M, b - m), np.linalg.norm(M, 2)
            return Problem(F, Box(0, capacity), lipschitz=lipschitz, start=np.zeros(n))
    raise ValueError(f"No valid market of {n} firms in a million draws: lower `n`.")


def sparse_logistic(X: Any, y: ArrayLike, weight: ArrayLike) -> Problem:
    """Minimise Σ log(1 + exp(−yᵢ Xᵢ·z)) + weight ‖z‖₁.

    Args:
        X: One row per example, dense or sparse. Sparse data stays sparse, unless more than
            8% of it is nonzero and a dense copy fits in 1 GB, where dense is faster.
        y: The labels, −1 and 1, or 0 and 1.
        weight: The weight of the penalty.
    """
    X, y = real_array(X, "X", ndim=2), np.asarray(real_array(y, "y", ndim=1))
    if len(y) != X.shape[0]:
        raise ValueError(f"`X` has {X.shape[0]} rows, but `y` has {len(y)} labels.")
    if not any(np.isin(y, labels).all() for labels in ((-1, 1), (0, 1))):
        raise ValueError("The labels `y` must be −1 and 1, or 0 and 1.")
    sign = np.where(y > 0, -1, 1).astype(X.dtype)
    if is_sparse(X):
        rows, columns = np.asarray(X.indices).T
        K = scipy.sparse.csr_array((np.asarray(X.data) * sign[rows], (rows, columns)), X.shape)
        entries = X.shape[0] * X.shape[1]
        if (K.nnz > _DENSE_ABOVE * entries and entries <= _DENSE_ENTRIES) or min(X.shape) < 3:
            K = K.toarray()
    else:
        K = sign[:, None] * np.asarray(X)
    start = np.zeros(X.shape[1], X.dtype)
    F = Logistic(real_array(K.T.copy(), "X"))
    return Problem(F, L1(weight), lipschitz=_spectral_norm(K) ** 2 / 4, start=start)


def _spectral_norm(K: Any) -> float:
    if not is_sparse(K):
        return float(np.linalg.norm(K, 2))
    start = np.random.default_rng(0).standard_normal(min(K.shape))
    largest = scipy.sparse.linalg.svds(K, 1, v0=start, return_singular_vectors=False)
    return np.asarray(largest).item()


class Logistic(AbstractOperator):
    """F(z) = K sigmoid(Kᵀz), the gradient of Σ log(1 + exp(Kᵀz)).

    K has one column per example, so that both products read it in order.
    """

    K: Any

    @property
    def shapes(self) -> int:
        return self.K.shape[0]

    def __call__(self, z: Vector) -> Vector:
        return self.K @ jax.nn.sigmoid(z @ self.K)

    def jacobian(self, z: Vector) -> Matrix:
        if is_sparse(self.K):
            _, push = jax.linearize(self, z)
            return jax.lax.map(push, jnp.eye(z.size, dtype=z.dtype))
        p = jax.nn.sigmoid(z @ self.K)
        return (self.K * (p * (1 - p))[None, :]) @ self.K.T


class QuadraticSaddle(AbstractOperator):
    """A bilinear saddle plus the curvature xᵀPx/2 − yᵀQy/2."""

    P: Any
    Q: Any
    coupling: Bilinear

    @property
    def shapes(self) -> tuple[int, int]:
        return self.coupling.shapes

    @property
    def has_constant_jacobian(self) -> bool:
        return True

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        dx, dy = self.coupling(z)
        return dx + self.P @ z[0], dy + self.Q @ z[1]

    def jacobian(self, z: Vector) -> Matrix:
        return self.coupling.jacobian(z) + jax.scipy.linalg.block_diag(self.P, self.Q)

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        own = jnp.concatenate([row_squares(self.P, x), row_squares(self.Q, y)])
        return jnp.sqrt(own + self.coupling.spread(sizes) ** 2)
