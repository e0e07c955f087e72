"""Problems with known answers, solved by the default with no tuning."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from .helpers import close

NonNegative = fx.prox.NonNegative


def river_basin():
    a, b = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01)
    loss = lambda i: lambda x: x[i] * (a[i] + b[i] * x[i] - 3 + 0.01 * sum(x))
    return fx.problems.nash([loss(i) for i in range(3)], (NonNegative(),) * 3)


def test_river_basin():
    emissions = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
    limits = lambda x: emissions @ jnp.stack(x) - 100
    value = fx.solve(fx.problems.constrained(river_basin(), (0, 0, 0), ineq=limits)).value
    close(value.z, np.array([21.144796, 16.027853, 2.725963]), 1e-6)
    close(value.ineq, np.array([0.574360, 0]), 1e-6)
    assert value.eq is None


def test_linear_complementarity():
    M = [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]]
    problem = fx.problems.affine(M, [2, 2, -2, -6], NonNegative())
    close(fx.solve(problem).value, np.array([2.8, 0, 0.8, 1.2]))


def test_braess_network():
    """Links 1→3, 1→4, 3→2, 3→4, 4→2. The multipliers are the nodes' trip costs."""
    slope, free = np.array([10.0, 1, 1, 1, 10]), np.array([0.0, 50, 50, 10, 0])

    def equilibrium(bridge):
        box = fx.prox.Box(0, np.array([np.inf, np.inf, np.inf, bridge, np.inf]))
        balance = lambda f: [6 - f[0] - f[1], f[0] - f[2] - f[3], f[1] + f[3] - f[4]]
        links = fx.problems.affine(np.diag(slope), free, box)
        return fx.solve(fx.problems.constrained(links, None, eq=balance)).value

    close(equilibrium(np.inf).z, np.array([4, 2, 2, 2, 4]))
    close([equilibrium(np.inf).eq[0], equilibrium(0).eq[0]], [92, 83])


def test_kuhn_poker_in_sequence_form():
    """Sequences, per card. First: check, bet, check-fold, check-call. Second: check and bet
    after a check, fold and call after a bet. Both players' constraints have one form."""
    wins = np.zeros((3, 4, 3, 4))
    for mine, theirs in itertools.permutations(range(3), 2):
        sign = np.sign(mine - theirs)
        ends = {(0, 0): sign, (2, 1): -1, (3, 1): 2 * sign, (1, 2): 1, (1, 3): 2 * sign}
        for (first, second), gain in ends.items():
            wins[mine, first, theirs, second] = gain / 6
    value = lambda x, y: jnp.einsum("ai,aibj,bj", x, wins, y)

    def realisable(z):
        x, y = z
        return (x[:, :2].sum(1) - 1, x[:, 2:].sum(1) - x[:, 0], y.reshape(3, 2, 2).sum(2) - 1)

    game = fx.problems.minimax(lambda x, y: -value(x, y), NonNegative(), NonNegative())
    start = np.zeros((3, 4)), np.zeros((3, 4))
    close(value(*fx.solve(fx.problems.constrained(game, start, eq=realisable)).value.z), -1 / 18)


def test_a_curved_constraint_and_its_derivative():
    def nearest(radius):
        problem = fx.problems.composite(lambda z: jnp.sum((z["p"] - np.array([3.0, 4])) ** 2) / 2)
        inside = lambda z: {"disc": z["p"] @ z["p"] - radius**2}
        value = fx.solve(fx.problems.constrained(problem, {"p": [0, 0]}, ineq=inside)).value
        return value.z["p"], value.ineq["disc"]

    close(jax.jvp(nearest, (1.0,), (1.0,)), ([0.6, 0.8, 2.0], [0.6, 0.8, -2.5]))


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


def test_check_disproves_monotonicity():
    problem = fx.gallery.cournot(100)
    diagnosis = fx.check(problem)
    u, v = diagnosis.monotonicity_witness
    assert (problem.F(u) - problem.F(v)) @ (u - v) < 0
    assert "not monotone" in str(diagnosis) and diagnosis.prox_witness is None
    assert 0.95 * problem.lipschitz < diagnosis.lipschitz <= 1.0001 * problem.lipschitz


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_check_raises_no_false_alarm(dtype):
    from .helpers import oligopoly_field

    A = np.random.default_rng(0).standard_normal((30, 20)).astype(dtype)
    market = fx.Problem(oligopoly_field, fx.prox.Box(5), start=np.full(5, 40, dtype))
    for problem in (fx.problems.matrix_game(A), market, fx.gallery.cournot(10)):
        assert fx.check(problem).ok


def test_check_finds_other_faults():
    sphere = lambda v, step: v / jnp.linalg.norm(v)
    diagnosis = fx.check(fx.Problem(lambda z: 5 * z, sphere, lipschitz=0.5), [0.3, 0.1])
    u, v = diagnosis.prox_witness
    moved = sphere(u, 1) - sphere(v, 1)
    assert moved @ moved > moved @ (u - v)
    assert "`lipschitz` is 0.5" in str(diagnosis)
    close(diagnosis.lipschitz, 5.0, 1e-6)
    assert "not finite" in str(fx.check(fx.Problem(jnp.log), -1.0))
