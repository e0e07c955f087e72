import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close, f32, solved


@pytest.mark.parametrize("firms", [5, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_cournot_market_with_one_loss_for_all(firms):
    problem = fx.problems.nash(lambda q: q * (10 - (100 - q.sum())), fx.prox.NonNegative())
    close(solved(problem, np.zeros(firms, f32)) * (firms + 1) / 90, np.ones(firms), 2e-3)


def test_regret_with_a_simplex_for_each_row():
    costs = np.array([[1.0, 3], [2, 0]])
    problem = fx.problems.nash(lambda z: (costs * z).sum(1), fx.prox.Simplex(axis=1))
    close(fx.measures.regret(problem, np.array([[0.5, 0.5], [0, 1]])), [1, 0])


def test_check_finds_a_player_at_a_saddle():
    """Two robots that want the same spot, and stand in line. Each would gain by a step aside."""

    def losses(z, fear):
        return jnp.sum(z**2, axis=1) + fear * jnp.exp(-jnp.sum((z[0] - z[1]) ** 2))

    def saddles(fear, z):
        return str(fx.check(fx.problems.nash(losses, args=(fear,)), f32(z))).count(
            "saddle or a max"
        )

    assert saddles(4.0, np.zeros((2, 2))) == 2
    assert saddles(0.5, np.zeros((2, 2))) == saddles(4.0, [[1, 0], [0, 3]]) == 0
    held = fx.problems.nash([lambda z: -(z[0] ** 2), lambda z: z[1] ** 2], fx.prox.Box(-1, 1))
    assert "saddle or a max" not in str(fx.check(held, (1.0, 0.0)))


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match=r"loss\(z, \*args\)"):
        fx.problems.nash([lambda x, y: x * y, lambda x, y: -x * y])
    with pytest.raises(ValueError, match="one number for each player"):
        fx.solve(fx.problems.nash(lambda z: z @ z), np.ones(3))
