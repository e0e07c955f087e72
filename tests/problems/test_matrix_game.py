"""Zero-sum games, exact and logit."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import flexjax as fx
from flexjax.problems import matrix_game

from ..helpers import both_dtypes, close, f32, game_gaps, quiet_solve

GAP = {np.float64: 1e-7, np.float32: 1e-4}
solve_games = jax.jit(jax.vmap(lambda A: fx.solve(fx.problems.matrix_game(A))))


def degenerate_games(rng, n):
    """Games with ties, repeats, low rank, offsets and extreme units."""
    A = rng.standard_normal((40, n, n))
    half = rng.integers(n // 2, size=n)
    kinds = [
        A[:, half],
        A[:, half][:, :, half],
        np.round(A),
        np.sign(A - A.transpose(0, 2, 1)),
        (A > 1).astype(float),
        A[:, :, :2] @ A[:, :2, :] / 2,
        np.stack([np.zeros((n, n)), np.ones((n, n)), np.eye(n), -np.eye(n)]),
    ]
    return np.concatenate(kinds)


@pytest.mark.slow
@both_dtypes
@pytest.mark.parametrize(("count", "n"), [(10_000, 10), (200, 50)])
def test_random_and_degenerate_games(count, n, dtype):
    rng = np.random.default_rng(n)
    A = np.concatenate([rng.standard_normal((count, n, n)), degenerate_games(rng, n)])
    A = A.astype(dtype)
    solution = solve_games(A)
    assert solution.value[0].dtype == dtype
    assert np.all(solution.success)
    assert game_gaps(A, *solution.value).max() <= GAP[dtype]

    for units in (1e-10, 1e10):
        scaled = solve_games(A * dtype(units))
        assert np.all(scaled.success)
        assert game_gaps(A, *scaled.value).max() <= GAP[dtype]
    offset = A + dtype(1e3)
    shifted = solve_games(offset)
    assert np.all(shifted.success)
    assert game_gaps(offset - dtype(1e3), *shifted.value).max() <= GAP[dtype]


@pytest.mark.slow
@both_dtypes
def test_an_action_whose_weight_is_near_rounding(dtype):
    rng, count, n = np.random.default_rng(0), 1000, 10
    x, y = rng.dirichlet(np.ones(n), (2, count))
    x[:, 0] = np.finfo(dtype).eps * rng.uniform(10, 100, count)
    x /= x.sum(1, keepdims=True)
    # With Ay and xᵀA constant, (x, y) is the equilibrium.
    A = rng.standard_normal((count, n, n))
    A -= A @ y[:, :, None]
    A = dtype(A - x[:, None, :] @ A + 0.3)
    solution = solve_games(A)
    assert np.all(solution.success) and solution.steps.max() < 1000
    assert game_gaps(A, *solution.value).max() <= GAP[dtype]


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (3, 30)])
def test_rectangular_games_against_highs(shape):
    A = np.random.default_rng(0).standard_normal(shape)
    low = A.min() - 1
    lp = linprog(-np.ones(len(A)), A_ub=(A - low).T, b_ub=np.ones(shape[1]))
    x, y = fx.solve(fx.problems.matrix_game(A)).value
    close(x @ A @ y, low - 1 / lp.fun)
    close(fx.measures.duality_gap(A, x, y), 0.0)


def test_small_games_in_closed_form():
    solve = lambda A, **options: fx.solve(fx.problems.matrix_game(A, **options)).value
    close(solve([[3, 1], [4, 2]]), np.array([1, 0, 1, 0]))
    close(solve([[3, 1], [4, 2]], maximize=True), np.array([0, 1, 0, 1]))
    close(solve([[2, -1], [-1, 1]]), np.array([0.4, 0.6, 0.4, 0.6]))
    close(fx.measures.duality_gap([[2, -1], [-1, 1]], [1, 0], [1, 0]), 3.0)
    assert fx.solve(fx.problems.matrix_game(np.zeros((2, 2)))).success


@pytest.mark.slow
def test_a_large_sparse_game_stays_sparse():
    n = 2100
    A = scipy.sparse.random(n, n, 2 / n, random_state=0) + 4 * scipy.sparse.eye(n)
    problem = fx.problems.matrix_game(A.tocsr())
    solution = fx.solve(problem, rtol=1e-6)
    assert game_gaps(A.toarray(), *solution.value) <= 1e-6
    program = str(jax.make_jaxpr(lambda: fx.solve(problem).value)())
    assert f"[{n},{n}]" not in program and f"[{2 * n},{2 * n}]" not in program


@pytest.mark.slow
@both_dtypes
@pytest.mark.parametrize("options", [{}, {"atol": 1e-30, "max_steps": 3}])
def test_a_small_game_is_solved_alike_inside_and_outside_jit(options, dtype):
    """Outside `jit` a shorter program is tried first."""
    rng = np.random.default_rng(0)
    solve = lambda A, z0: quiet_solve(fx.problems.matrix_game(A), z0, **options)
    uniform, A = (np.full(6, 1 / 6, dtype),) * 2, rng.standard_normal((6, 6)).astype(dtype)
    cases = [(A, uniform), (A + 1e3, uniform), (0 * A, uniform), (np.nan * A, uniform)]
    for case in [*cases, (A, solve(A, uniform).value)]:
        plain, jitted = solve(*case), jax.jit(solve)(*case)
        for name in ("status", "steps", "f_evals", "prox_evals"):
            assert getattr(plain, name) == getattr(jitted, name), name
        np.testing.assert_allclose(plain.value, jitted.value, atol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        jax.checkpoint,
        jax.grad,
        lambda f: lambda t: jax.jvp(f, (t,), (t,))[1],
        lambda f: lambda t: jax.vmap(f)(t[None])[0],
    ],
    ids=["jit", "checkpoint", "grad", "jvp", "vmap"],
)
def test_a_constant_game_inside_a_transformation(transform):
    """JAX allows the shorter program's compiler options only at the top level."""
    problem = fx.problems.matrix_game(np.diag([1.0, 3.0]))
    close(transform(lambda t: t * fx.solve(problem).value[0][0])(jax.device_put(1.0)), 0.75)


LOGIT = np.array([[0, 2, -1], [-1, 0, 1], [3, -1, 0]])


def test_known_logit_equilibrium():
    x, y = fx.solve(fx.problems.matrix_game(LOGIT, temperature=0.5)).value
    close(x, np.array([0.26021345, 0.51533649, 0.22445006]), 1e-8)
    close(y, np.array([0.28311668, 0.37307722, 0.34380610]), 1e-8)


@both_dtypes
@pytest.mark.slow
def test_logit_equilibria_from_cold_to_hot(dtype):
    from scipy.special import logsumexp, xlogy

    temperature = np.repeat(np.logspace(-3, 3, 7), 60).astype(dtype)
    A = np.random.default_rng(2).standard_normal((len(temperature), 10, 10)).astype(dtype)
    solve = lambda A, t: fx.solve(fx.problems.matrix_game(A, temperature=t))
    solution = jax.jit(jax.vmap(solve))(A, temperature)
    assert np.all(solution.success) and solution.value[0].dtype == dtype
    x, y, A, t = (np.asarray(v, float) for v in (*solution.value, A, temperature))
    x, y = x / x.sum(1, keepdims=True), y / y.sum(1, keepdims=True)
    # The duality gap of the regularised game has a closed form.
    gap = t * (xlogy(x, x).sum(1) + xlogy(y, y).sum(1))
    gap += t * logsumexp(np.einsum("bi,bij->bj", x, A) / t[:, None], axis=1)
    gap += t * logsumexp(-np.einsum("bij,bj->bi", A, y) / t[:, None], axis=1)
    assert np.abs(gap).max() <= (1e-10 if dtype == np.float64 else 1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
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
