"""Dense factorisations, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from flexjax._linalg.dense import Positive, factorise

from ..helpers import both_dtypes, close, monotone_matrix

solve_general = lambda matrix, b, inline: factorise(matrix).solve(b)
solve_positive = lambda matrix, b, inline: Positive(matrix, inline).solve(b)
RNG = np.random.default_rng(0)
M, ROOT = monotone_matrix(RNG, 8, strength=1.0), RNG.standard_normal(8)
TALL = RNG.standard_normal((600, 8)) / 600


@both_dtypes
@pytest.mark.parametrize("n", [1, 7, 32])
def test_inline_solves_agree_with_numpy(n, dtype):
    rng = np.random.default_rng(n)
    B, b = rng.standard_normal((n, 2 * n)), rng.standard_normal(n)
    positive = B @ B.T / n
    # Every leading minor is nearly singular, so this needs pivoting.
    shifted = np.roll(np.eye(n) + 1e-9 * positive, 1, axis=0)
    cases = (solve_positive, positive), (solve_general, B[:, :n]), (solve_general, shifted)
    for solve, matrix in cases:
        x = jax.jit(solve, static_argnums=2)(matrix.astype(dtype), b.astype(dtype), True)
        expected = np.linalg.solve(matrix, b)
        bound = 8 * np.finfo(dtype).eps * np.linalg.cond(matrix) * np.linalg.norm(expected)
        assert x.dtype == dtype and np.linalg.norm(np.asarray(x) - expected) <= bound


@pytest.mark.parametrize("solve", [solve_positive, solve_general])
def test_a_singular_inline_solve_is_not_finite(solve):
    assert not np.all(np.isfinite(solve(jnp.ones((3, 3)), jnp.arange(3.0), True)))


def test_a_transposed_solve():
    for largest_inlined in (0, 8):
        factor = factorise(jnp.asarray(TALL[:8]), largest_inlined)
        close(factor.solve(ROOT, True), np.linalg.solve(TALL[:8].T, ROOT))
        assert factor.sign == np.sign(np.linalg.det(TALL[:8]))
