import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import flexjax as fx

from ..helpers import close, f32


def by_newton(A, t, x, y):
    """The equilibrium near (x, y), and the gradient of x₀, from the fixed point in NumPy."""
    m, n = A.shape
    slope = lambda p: (np.diag(p) - np.outer(p, p)) / t
    for _ in range(4):
        u, v = softmax(-A @ y / t), softmax(x @ A / t)
        J = np.block([[np.eye(m), slope(u) @ A], [-slope(v) @ A.T, np.eye(n)]])
        x, y = np.split(np.r_[x, y] - np.linalg.solve(J, np.r_[x - u, y - v]), [m])
    a, b = np.split(np.linalg.solve(J.T, np.eye(m + n)[0]), [m])
    return x, y, np.outer(x, slope(v) @ b) - np.outer(slope(u) @ a, y)


@pytest.mark.parametrize("shape", [(4, 7), pytest.param((9, 3), marks=pytest.mark.slow)])
def test_a_batch_in_float32_down_to_a_low_temperature(shape):
    def first(A, t):
        solution = fx.solve(fx.problems.matrix_game(A, temperature=t))
        return solution.value[0][0], solution

    games = np.random.default_rng(0).standard_normal((40, *shape)).astype(f32)
    run = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (0, None)))
    for t in (0.5, 1e-2, 1e-3):
        slopes, solutions = jax.device_get(run(games, jnp.float32(t)))
        assert solutions.success.all() and np.median(solutions.prox_evals) == 0
        for A, slope, x, y in zip(games, slopes, *solutions.value, strict=True):
            *exact, exact_slope = by_newton(A.astype(float), t, x.astype(float), y.astype(float))
            close((x, y), exact, 1e-3)
            assert np.abs(slope - exact_slope).max() <= 0.01 * (np.abs(exact_slope).max() + 0.1)


def test_the_safeguard_keeps_to_the_steps_that_are_left():
    games = np.random.default_rng(0).standard_normal((8, 6, 6), "f")
    solve = lambda A: fx.solve(fx.problems.matrix_game(A, temperature=1e-3), max_steps=2)
    solutions = jax.vmap(solve)(games)
    assert np.all(solutions.steps == 2) and not solutions.success.any()
