"""Derivatives through the steps that were taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import both_dtypes, close

SOLVERS = {
    "default": None,
    "EG": fx.EG(),
    "Anderson": fx.ProxFLEX(fx.Anderson(2), backtracks=1),
    "FLEX": fx.FLEX(fx.Broyden(), backtracks=1),
    "Tseng": fx.Tseng(),
    "GRAAL": fx.GRAAL(),
    "aGRAAL": fx.AdaptiveGRAAL(),
    "EGAA": fx.EGAA(),
}


def test_unrolled_is_the_derivative_of_the_truncated_solve():
    def run(x):
        problem = fx.Problem(lambda z: x[0] * z - 1)
        solver = fx.EG(step_size=x[2])
        return fx.solve(problem, x[1], solver, max_steps=3, adjoint=fx.Unrolled()).value

    def by_hand(x):
        z = x[1]
        for _ in range(4):  # three steps, then the forward-backward point
            ahead = z - x[2] * (x[0] * z - 1)
            z = z - x[2] * (x[0] * ahead - 1)
        return ahead

    x = np.array([2.0, 3.0, 0.1])
    close(jax.jit(jax.value_and_grad(run))(x), jax.value_and_grad(by_hand)(x), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["default", "Anderson"])
def test_unrolled_past_nan_trials_and_zero_norms(solver):
    def solve(t, z0):
        problem = fx.Problem(lambda z: t * jnp.log(z) + 5, fx.prox.Box(1e-6))
        options = dict(atol=0, max_steps=200, adjoint=fx.Unrolled())
        return fx.solve(problem, z0, SOLVERS[solver], **options).value

    slopes = jax.jit(jax.vmap(jax.grad(solve), (None, 0)))(1.0, np.array([1.0, np.exp(-5)]))
    close(slopes[0], 5 * np.exp(-5), 1e-6)
    assert np.isfinite(slopes[1])


@pytest.mark.slow
@both_dtypes
def test_unrolled_through_a_member_that_starts_at_the_solution(dtype):
    """Its batch steps on, and Newton's μ is zero there. The root 1 does not depend on t."""

    def solve(t, z0):
        problem = fx.Problem(lambda z: t * (z - 1) + (z - 1) ** 3, fx.prox.Box(-3, 3))
        return fx.solve(problem, z0, max_steps=15, adjoint=fx.Unrolled()).value

    slopes = jax.jit(jax.vmap(jax.grad(solve), (None, 0)))(dtype(1), np.array([1, 2], dtype))
    close(slopes, np.zeros(2), 1e-4)
