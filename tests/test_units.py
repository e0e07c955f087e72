"""Data as users bring it: float32, awkward units, huge masks. Each answer has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import flexjax as fx
from flexjax.problems import affine, composite, constrained, matrix_game
from flexjax.prox import Box, BoxSum, NonNegative, Simplex

from .helpers import both_dtypes, close, quiet_solve

f32 = np.float32
TOL = {np.float32: 1e-4, np.float64: 1e-7}


def solved(*args, **kwargs):
    solution = quiet_solve(*args, **kwargs)
    assert solution.success, (solution.message, solution.value, solution.steps)
    return solution.value


def complementarity(rng, count, n, spread):
    """Well-conditioned problems in random units, their solutions, and those units."""
    R, S = rng.standard_normal((2, count, n, n))
    M = R @ R.mT / n + 0.2 * np.eye(n) + (S - S.mT) / n**0.5
    is_positive, sizes = rng.random((count, n)) < 0.6, rng.uniform(0.5, 2, (count, n))
    z = is_positive * sizes
    q = ~is_positive * sizes - np.einsum("bij,bj->bi", M, z)
    units = 10 ** rng.uniform(-spread, spread, (count, n))
    return M / units[:, :, None] / units[:, None], q / units, z * units, units


@both_dtypes
def test_each_unknown_in_its_own_unit(dtype):
    solve = jax.jit(jax.vmap(lambda M, q: fx.solve(affine(M, q, NonNegative()))))
    for spread in (0, 3, 4 if dtype == f32 else 6):
        M, q, z, units = complementarity(np.random.default_rng(spread), 300, 12, spread)
        solution = solve(dtype(M), dtype(q))
        assert solution.success.all() and np.median(solution.steps) <= 8
        close(np.asarray(solution.value) / units, z / units, TOL[dtype])


@pytest.mark.parametrize("form", ["sparse", "opaque", "no derivative"])
def test_units_of_a_matrix_free_problem(form):
    rng, n = np.random.default_rng(0), 3000
    units, z = f32(10 ** rng.uniform(-3, 3, n)), np.maximum(rng.standard_normal(n), 0)
    M = scipy.sparse.diags([-1.5, 3.0, -0.5], [-1, 0, 1], (n, n))
    q = f32(((z == 0) - M @ z) / units)
    M = (scipy.sparse.diags(1 / units) @ M @ scipy.sparse.diags(1 / units)).astype(f32)
    problem = affine(M, q, NonNegative())
    by_host = lambda z: jax.pure_callback(lambda z: M @ np.asarray(z) + q, jax.typeof(z), z)
    F = {"sparse": problem.F, "opaque": lambda z: problem.F(z), "no derivative": by_host}[form]
    close(solved(fx.Problem(F, NonNegative()), problem.start) / units, z, 1e-4)


def test_what_is_reported_stays_in_the_users_units():
    M, q, *_ = (x[0] for x in complementarity(np.random.default_rng(0), 1, 6, 3))
    solution = fx.solve(affine(M, q), atol=1e-2, history=True, max_steps=50)
    history, last = solution.history, int(solution.steps) - 1
    true = np.linalg.norm(M @ np.asarray(solution.value) + q)
    np.testing.assert_allclose([solution.residual, history.residual[last]], true, atol=1e-9)
    assert true <= 1e-2 < history.residual[:last].min()
    first = quiet_solve(affine(M, q), history=True, max_steps=1)
    assert 0.1 < first.history.lyapunov[0] / first.residual**2 < 100


def test_a_small_part_is_resolved_beside_a_large_one():
    answer = f32([1e6, 1e-6, 0, 3])
    value = solved(fx.Problem(lambda z: z - answer), np.ones(4, f32))
    np.testing.assert_allclose(value, answer, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("temperature", [0, 0.01])
def test_actions_masked_by_huge_payoffs(temperature):
    solve = lambda A: fx.solve(matrix_game(A, temperature=temperature, maximize=True))
    first = lambda A: (solve(A).value[0][0], solve(A))
    run = jax.jit(jax.grad(first, has_aux=True))
    slope, plain = run(f32([[2, -1], [-1, 1]]))
    assert temperature or np.allclose(plain.value[0], [0.4, 0.6])
    for p in (1e5, 1e9, np.inf):
        for corner in (-p, 0, p):
            padded, solution = run(f32([[2, -1, p], [-1, 1, p], [-p, -p, corner]]))
            assert solution.success
            close(solution.value, [np.pad(x, (0, 1)) for x in plain.value], 1e-5)
            close(padded, np.pad(slope, (0, 1)), 1e-4)


def test_a_game_with_a_few_huge_payoffs_is_right_or_flagged():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 5, 5))
    A = f32(np.where(rng.random(A.shape) < 0.08, 1e9 * np.sign(A), A))
    solution = jax.vmap(lambda A: fx.solve(matrix_game(A), max_steps=100))(A)
    x, y, A = (np.float64(v)[np.asarray(solution.success)] for v in (*solution.value, A))
    # No action gains more than the rounding of its own payoffs.
    value = np.einsum("bi,bij,bj->b", x, A, y)[:, None]
    slack = 1e-4 * np.einsum("bi,bij,bj->b", x, abs(A), y)[:, None]
    assert np.all(np.einsum("bij,bj->bi", A + 1e-4 * abs(A), y) >= value - slack)
    assert np.all(np.einsum("bij,bi->bj", A - 1e-4 * abs(A), x) <= value + slack)
    assert len(A) >= 100


@both_dtypes
def test_a_distant_or_infinite_bound_loosens_nothing(dtype):
    def nearest(t, lower):
        bounds = lambda x: jnp.stack([x - t, lower - x])
        solution = fx.solve(constrained(composite(lambda x: (x - 3) ** 2), dtype(0), ineq=bounds))
        return solution.value.z, solution

    run = jax.jit(jax.value_and_grad(nearest, has_aux=True))
    for lower in (-1e6, -1e20 if dtype == np.float64 else -1e12, -np.inf):
        (x, solution), slope = run(dtype(1), dtype(lower))
        assert solution.success
        close([x, slope, solution.value.ineq], np.array([1, 1, 4, 0]), TOL[dtype])


@pytest.mark.parametrize(
    ("prox", "answer"),
    [
        (Simplex(), [0.7, 0.3, 0]),
        (BoxSum(0, 1), [0.7, 0.3, 0]),
        (NonNegative(), [0.5, 0.1, 0]),
        (fx.prox.Projection(jnp.clip, min=-1, max=1), [0.5, 0.1, -1]),
    ],
    ids=["simplex", "box sum", "orthant", "opaque"],
)
def test_a_huge_entry_that_the_prox_clamps_loosens_nothing(prox, answer):
    def nearest(huge):
        target = jnp.asarray(f32([0.5, 0.1, 0])).at[2].set(-huge)
        loss = lambda z: jnp.sum((z - target) ** 2) / 2
        return fx.solve(composite(loss, prox), np.full(3, 1 / 3, f32))

    solution = jax.vmap(nearest)(f32([1e3, 1e9, np.inf]))
    assert solution.success.all(), solution.message
    close(solution.value, np.tile(answer, 3), 1e-5)


def test_an_infinite_entry_that_nothing_clamps_is_flagged():
    solution = quiet_solve(affine(np.eye(2), [-np.inf, 1], NonNegative()))
    assert solution.status == fx.Status.NONFINITE


@both_dtypes
def test_the_unit_of_the_objective(dtype):
    def solve(weight):
        loss = lambda x: weight * jnp.sum((x - dtype([1, 2])) ** 2) / 2
        return fx.solve(constrained(composite(loss), np.zeros(2, dtype), eq=lambda x: x.sum() - 1))

    weights = dtype([1e-10, 1e-6, 1, 1e6, 1e10])
    solution = jax.vmap(solve)(weights)
    assert solution.success.all()
    close([solution.value.z, solution.value.eq / weights], [[0, 1] * 5, [1] * 5], TOL[dtype])


@both_dtypes
def test_infeasible_constraints_fail_in_any_units(dtype):
    def solve(weight):
        bounds = lambda x: jnp.stack([x, 1 - x])
        return fx.solve(constrained(composite(lambda x: weight * x), dtype(0), ineq=bounds))

    assert not jax.vmap(solve)(dtype([1e-6, 1, 1e6, 1e10])).success.any()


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


@both_dtypes
def test_a_loss_is_not_minimised_outside_its_domain(dtype):
    barrier = composite(lambda x: x**2 / 2 + x - 0.1 * jnp.log(x))
    close(solved(barrier, dtype(1)), (1.4**0.5 - 1) / 2, TOL[dtype])
    walls = composite(lambda x: -x - 0.2 * (jnp.log(1 - x) + jnp.log(1 + x)))
    close(solved(walls, dtype(0)), 1.04**0.5 - 0.2, TOL[dtype])


@both_dtypes
def test_underflow_is_no_root(dtype):
    def solve(kind, z0):
        fading = [jnp.exp, lambda z: jnp.tanh(z) + 1, jax.nn.softplus, jax.nn.relu]
        F = lambda z: jnp.stack([jax.lax.switch(kind, fading, z[0]), z[1] - 1])
        return fx.solve(fx.Problem(F), jnp.stack([z0, z0]))

    kinds, starts = np.repeat(np.arange(4), 2), np.tile(dtype([0.5, 3]), 4)
    solution = jax.vmap(solve)(kinds, starts)
    # tanh(z) + 1 has no root either, but a change of its last digit gives it one.
    assert solution.success.tolist()[:2] == solution.success.tolist()[4:6] == [False] * 2
    assert solution.success[6:].all() and np.all(solution.value[6:, 0] <= 1e-6)
    assert not quiet_solve(fx.Problem(jnp.exp), dtype(0)).success


def test_constraints_without_rows():
    problem = composite(lambda x: jnp.sum((x - 3) ** 2))
    for rows in (dict(ineq=lambda x: x[:0]), dict(eq=lambda x: np.zeros((0, 2), f32) @ x)):
        close(solved(constrained(problem, np.zeros(2, f32), **rows)).z, [3, 3], 1e-5)


def test_an_obstacle_problem_on_200_points():
    """The string lies on the floor in the middle, and leaves it along parabolas."""
    n = 200
    t = np.arange(1, n + 1) / (n + 1)
    M = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    z = np.maximum(0.3 - np.minimum(t, 1 - t), 0) ** 2 - 0.09
    q = (z == -0.09) - M @ z
    close(solved(affine(f32(M), f32(q), Box(-0.09))), z, 2e-4)
    close(solved(affine(f32(M), np.full(n, -2, f32), Box(0))), t * (1 - t), 5e-4)


@both_dtypes
def test_ill_conditioned_problems_are_right_or_advise_more_digits(dtype):
    rng, count, n = np.random.default_rng(0), 100, 12
    solve = jax.jit(jax.vmap(lambda M, q: fx.solve(affine(M, q, Box(-50, 50)))))
    digits = -np.log10(np.finfo(dtype).eps)
    for lost in (0.3 * digits, 0.6 * digits, 0.8 * digits, digits, 1.3 * digits):
        U, z = np.linalg.qr(rng.standard_normal((count, n, n)))[0], rng.standard_normal((count, n))
        M = U * np.logspace(0, -lost, n) @ U.mT
        solution = solve(dtype(M), dtype(-np.einsum("bij,bj->bi", M, z)))
        errors = np.abs(solution.value - dtype(z)).max(1) / np.linalg.norm(z, axis=1)
        assert np.all(errors[solution.success] <= (1e-2 if dtype == f32 else 1e-4)), lost
        assert solution.success.all() or lost > 0.6 * digits
    assert dtype != f32 or "float64" in solution.message


@both_dtypes
def test_many_solutions_are_no_fault_but_none_is(dtype):
    rng, count = np.random.default_rng(0), 100
    B, z = rng.standard_normal((count, 12, 6)), rng.standard_normal((count, 12))
    M = B @ B.mT
    solve = jax.jit(jax.vmap(lambda M, q: fx.solve(affine(M, q), max_steps=300)))
    solution = solve(dtype(M), dtype(-np.einsum("bij,bj->bi", M, z)))
    assert solution.success.all(), solution.message
    close(np.einsum("bij,bi->bj", B, np.float64(solution.value) - z), np.zeros((count, 6)), 1e-3)
    assert not solve(dtype(M), dtype(z)).success.any()


def test_a_kink_is_solved_or_sent_to_the_prox():
    entropy = composite(lambda p: 0.05 * p @ jnp.log(p) - p[0], Simplex())
    solution = quiet_solve(entropy, f32([0.5, 0.5]))
    assert solution.value[0] > 0.9999 if solution.success else "EntropicSimplex" in solution.message
    advised = composite(lambda p: -p[0], fx.prox.EntropicSimplex(0.05))
    close(solved(advised, f32([0.5, 0.5])), [1, 0], 1e-5)

    distance = composite(lambda x: jnp.sum((x - f32([3, 0.5])) ** 2) / 2)
    solution = quiet_solve(constrained(distance, f32([0, 0]), ineq=lambda x: abs(x).sum() - 1))
    is_right = np.allclose(solution.value.z, [1, 0], atol=1e-4)
    assert is_right if solution.success else "smooth" in solution.message
    assert solution.success or "Ball" in solution.message


def test_the_gradient_of_a_portfolio_with_a_budget_row():
    rng, count, n = np.random.default_rng(0), 32, 20
    B = rng.standard_normal((count, n, 2 * n))
    risk, returns = 1e-4 * B @ B.mT / n, 3e-4 * (1 + 0.3 * rng.standard_normal((count, n)))
    weights = rng.standard_normal(n)

    def by_row(risk, returns):
        problem = constrained(affine(risk, -returns, Box(0, 0.15)), None, eq=lambda x: x.sum() - 1)
        return f32(weights) @ fx.solve(problem).value.z

    by_prox = lambda risk, r: weights @ fx.solve(affine(risk, -r, BoxSum(0, 0.15))).value
    found = np.float64(jax.vmap(jax.grad(by_row, 1))(f32(risk), f32(returns)))
    expected = jax.vmap(jax.grad(by_prox, 1))(risk, returns)
    assert np.all(
        np.linalg.norm(found - expected, axis=1) <= 1e-3 * np.linalg.norm(expected, axis=1)
    )


@pytest.mark.parametrize("matrix_free", [False, True])
def test_an_equation_written_as_two_inequalities(matrix_free):
    def first(t):
        distance = composite(lambda x: jnp.sum((x - t) ** 2) / 2)
        both = lambda x: jnp.stack([x.sum() - 1, 1 - x.sum()])
        adjoint = fx.Implicit(matrix_free=matrix_free)
        return fx.solve(constrained(distance, t, ineq=both), adjoint=adjoint).value.z[0]

    slopes = jax.vmap(jax.grad(first))(f32([[0.25, 0.75], [1, 2], [0, 0]]))
    close(slopes, np.tile([0.5, -0.5], 3), 1e-4)


def test_a_rule_on_a_parameter_that_reads_a_changed_global():
    state = {}

    @jax.custom_jvp
    def weighted(t):
        return t

    weighted.defjvp(lambda primals, tangents: (primals[0], state["gain"] * tangents[0]))
    F = lambda z, t: z - weighted(t)
    root = lambda t: fx.solve(fx.Problem(F, args=(t,)), 0.0, fx.EG()).value
    for state["gain"] in (2.0, 5.0):
        close(jax.grad(root)(1.0), state["gain"])
