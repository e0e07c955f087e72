"""Bare dense solves for the inner loop. A singular system gives a non-finite answer.

Lineax and `jnp.linalg` add checks that cost more than a small solve itself.
"""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax

from ._arrays import Matrix, Vector


def solve_general(matrix: Matrix, b: Vector) -> Vector:
    return jnp.linalg.solve(matrix, b)


def solve_positive(matrix: Matrix, b: Vector) -> Vector:
    """Solve a symmetric positive definite system."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jsl.cho_solve((factor, True), b)
