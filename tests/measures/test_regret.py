"""What a player could gain by deviating."""

import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close


@pytest.mark.slow
def test_nash_with_pytree_strategies_and_regret():
    losses = [
        lambda z, t: jnp.sum((z[0]["a"] - z[1]) ** 2) + (z[0]["b"] - t) ** 2,
        lambda z, t: (z[1] + jnp.sum(z[0]["a"]) - 7) ** 2 / 2,
    ]
    problem = fx.problems.nash(losses, (fx.prox.Box(0, 9), fx.prox.L1(1)), args=(10.0,))
    start = {"a": np.zeros(2), "b": 0.0}, 0.0
    value = fx.solve(problem, start).value
    close(value, np.array([2, 2, 9, 2]))
    close(fx.measures.regret(problem, value), np.zeros(2), 1e-12)
    # From the start the best responses are b = 9, and 6.
    close(fx.measures.regret(problem, start), np.array([99, 24.5 - 6.5]), 1e-10)


def test_regret_in_zero_sum_games():
    A, z = np.array([[2.0, -1], [-1, 1]]), (np.array([1.0, 0]), np.array([0.75, 0.25]))
    close(fx.measures.regret(fx.problems.matrix_game(A), z), np.array([1.75, 0.75]))
    stated = fx.problems.minimax(lambda x, y: x @ A @ y, fx.prox.Simplex(), fx.prox.Simplex())
    close(fx.measures.regret(stated, z), np.array([1.75, 0.75]))
    logit = fx.problems.matrix_game(np.zeros((2, 2)), temperature=0.5)
    close(fx.measures.regret(logit, (z[0], np.full(2, 0.5))), np.array([np.log(2) / 2, 0]))
    with pytest.raises(TypeError, match="losses"):
        fx.measures.regret(fx.problems.affine(A, z[0]), z[0])
    with pytest.raises(TypeError, match="Projection"):
        fx.measures.regret(fx.problems.minimax(lambda x, y: x @ y, lambda v, step: v), z)
