"""Markets, networks and programs with known answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax.problems import affine, composite, constrained
from flexjax.prox import Box, NonNegative

from ..helpers import TOL, both_dtypes, close, f32, solved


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_curved_constraint_and_its_derivative():
    def nearest(radius):
        problem = fx.problems.composite(lambda z: jnp.sum((z["p"] - np.array([3.0, 4])) ** 2) / 2)
        inside = lambda z: {"disc": z["p"] @ z["p"] - radius**2}
        value = fx.solve(fx.problems.constrained(problem, {"p": [0, 0]}, ineq=inside)).value
        return value.z["p"], value.ineq["disc"]

    close(jax.jvp(nearest, (1.0,), (1.0,)), ([0.6, 0.8, 2.0], [0.6, 0.8, -2.5]))


@pytest.mark.slow
@both_dtypes
def test_the_unit_of_the_objective(dtype):
    def solve(weight):
        loss = lambda x: weight * jnp.sum((x - dtype([1, 2])) ** 2) / 2
        return fx.solve(constrained(composite(loss), np.zeros(2, dtype), eq=lambda x: x.sum() - 1))

    weights = dtype([1e-10, 1e-6, 1, 1e6, 1e10])
    solution = jax.vmap(solve)(weights)
    assert solution.success.all()
    close([solution.value.z, solution.value.eq / weights], [[0, 1] * 5, [1] * 5], TOL[dtype])


@pytest.mark.slow
@both_dtypes
def test_infeasible_constraints_fail_in_any_units(dtype):
    def solve(weight):
        bounds = lambda x: jnp.stack([x, 1 - x])
        return fx.solve(constrained(composite(lambda x: weight * x), dtype(0), ineq=bounds))

    assert not jax.vmap(solve)(dtype([1e-6, 1, 1e6, 1e10])).success.any()


@pytest.mark.slow
@both_dtypes
def test_capacity_planning(dtype):
    def plan(costs, yields, demand):
        prox = Box(0, 100), NonNegative()
        problem = composite(lambda z: costs @ z[0], prox)
        rows = dict(ineq=lambda z: z[1] - yields * z[0], eq=lambda z: z[1].sum() - demand)
        return fx.solve(constrained(problem, (np.zeros(2, dtype),) * 2, **rows))

    data = [[3, 9], [2, 7]], [[30, 70], [50, 90]], [6000, 9000]
    solution = jax.vmap(plan)(*map(dtype, data))
    assert solution.success.all(), solution.message
    close(solution.value.z[0], np.array([100, 300 / 7, 100, 400 / 9]), TOL[dtype])


@pytest.mark.slow
def test_a_fisher_market():
    values, budgets = f32([[2, 1], [1, 3]]), f32([300, 500])
    loss = lambda x: -budgets @ jnp.log(jnp.sum(values * x, axis=1))

    def prices(start):
        x0 = jnp.full((2, 2), start)
        market = constrained(composite(loss, NonNegative()), x0, ineq=lambda x: x.sum(0) - 1e4)
        return fx.solve(market)

    solution = jax.vmap(prices)(f32([1, 100, 5000]))
    assert solution.success.all(), solution.message
    np.testing.assert_allclose(solution.value.ineq, [[0.03, 0.05]] * 3, rtol=1e-4)


@pytest.mark.slow
def test_power_markets_in_megawatts_and_dollars():
    """Three nodes on a triangle, built around their dispatch and prices. One line is full."""
    rng, count = np.random.default_rng(0), 100
    lines = np.array([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 3
    output, demand = rng.uniform(5e3, 2e4, (2, count, 3))
    demand *= output.sum(1, keepdims=True) / demand.sum(1, keepdims=True)
    flows, slopes = (output - demand) @ lines.T, rng.uniform(0.5e-3, 2e-3, (count, 3))
    limits, rent = abs(flows) * [1, 1.5, 2], rng.uniform(1, 10, count)
    prices = 50 - (rent * np.sign(flows[:, 0]))[:, None] * lines[0]

    def clear(slopes, costs, demand, limits):
        flow = lambda g: f32(lines) @ (g - demand)
        rows = dict(
            ineq=lambda g: (flow(g) - limits, -flow(g) - limits), eq=lambda g: (demand - g).sum()
        )
        return fx.solve(constrained(affine(jnp.diag(slopes), costs, Box(0, 3e4)), None, **rows))

    solution = jax.vmap(clear)(*map(f32, (slopes, prices - slopes * output, demand, limits)))
    assert solution.success.all(), solution.message
    np.testing.assert_allclose(solution.value.z, output, rtol=1e-4)
    np.testing.assert_allclose(solution.value.eq, 50, rtol=1e-4)


@pytest.mark.slow
def test_constraints_without_rows():
    problem = composite(lambda x: jnp.sum((x - 3) ** 2))
    for rows in (dict(ineq=lambda x: x[:0]), dict(eq=lambda x: np.zeros((0, 2), f32) @ x)):
        close(solved(constrained(problem, np.zeros(2, f32), **rows)).z, [3, 3], 1e-5)
