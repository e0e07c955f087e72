"""What the paper proves, on seeded random monotone problems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close, linear, monotone_matrix, quiet_solve

N = 8
PROXES = {
    "free": None,
    "box": fx.prox.Box(-0.5, 0.5),
    "simplex": fx.prox.Simplex(),
    "l1": fx.prox.L1(0.3),
}


def curved(z, M, q):
    return M @ z + 0.5 * jnp.tanh(z) + q


def planted(seed, prox, strength=0.0):
    """A nonlinear problem built around its solution, the solution, and a start."""
    rng = np.random.default_rng(seed)
    M, v = monotone_matrix(rng, N, strength), rng.standard_normal(N)
    solution = v if prox is None else np.asarray(prox(v, 1.0))
    q = -np.asarray(curved(solution, M, 0.0)) - (v - solution)
    problem = fx.Problem(curved, prox, args=(M, q), lipschitz=np.linalg.norm(M, 2) + 0.5)
    return problem, solution, 2 * rng.standard_normal(N)


@eqx.filter_jit
def eg_path(problem, z0, step):
    solver = fx.EG(step_size=step)

    def advance(state, _):
        V = fx.measures.lyapunov(problem, state.z, step)
        return solver.step(problem, state), (state.z, V)

    return jax.lax.scan(advance, solver.init(problem, z0), length=25)[1]


@pytest.mark.parametrize("name", PROXES)
def test_lyapunov_properties(name):
    prox, norm, slack = PROXES[name], np.linalg.norm, 1e-10
    P = (lambda v, step: v) if prox is None else jax.jit(prox.__call__)
    for seed, fraction in enumerate([0.1, 0.5, 0.9, 0.99]):
        problem, star, z0 = planted(seed, prox)
        step, F = fraction / problem.lipschitz, lambda z, p=problem: curved(z, *p.args)
        alpha = step**2 / 2 * (np.sqrt(5 - 4 * fraction**2) - 1)
        path, V = map(np.asarray, eg_path(problem, z0, np.asarray(step)))
        assert fx.measures.lyapunov(problem, star, step) < 1e-20
        for k, (z, w) in enumerate(zip(path, path[1:], strict=False)):
            z_bar = P(z - step * F(z), step)
            close(w, P(z - step * F(z_bar), step), 1e-12)
            gap, move = norm(w - z_bar) ** 2 / step**2, norm(w - z) ** 2 / step**2
            assert V[k] >= (1 - fraction) * (gap + move) - slack
            assert V[k + 1] <= V[k] - (1 - fraction**2) * gap + slack
            assert norm(w - star) ** 2 <= norm(z - star) ** 2 - alpha * V[k] + slack
            assert V[k] <= norm(z0 - star) ** 2 / (alpha * (k + 1))
            certificate = norm(F(w) + (z - w) / step - F(z_bar))
            assert norm(w - P(w - F(w), 1.0)) <= certificate + slack
            assert certificate <= np.sqrt(V[k]) + slack


class Hostile(fx.AbstractDirection):
    size: float

    def init(self, problem, point):
        return jax.random.key(0)

    def propose(self, problem, point, key):
        key, draw = jax.random.split(key)
        return self.size * jax.random.normal(draw, point.z.shape), key


@pytest.mark.parametrize("method", [fx.FLEX, fx.IFLEX, fx.ProxFLEX])
def test_a_hostile_direction_never_raises_v(method):
    problem, star, z0 = planted(0, PROXES["box"] if method is fx.ProxFLEX else None, 0.2)
    start = fx.measures.lyapunov(problem, z0, 0.9 / problem.lipschitz)
    for size in (0.1, 1.0, 1e30, 1e300, np.inf, np.nan):
        solution = fx.solve(problem, z0, method(Hostile(size)), max_steps=999, history=True)
        V = np.r_[start, solution.history.lyapunov[: solution.steps]]
        assert np.all(np.diff(V) <= 0)
        close(solution.value, star, 1e-6)


@pytest.mark.parametrize("method", [fx.FLEX, fx.IFLEX])
def test_linear_rate(method):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        M = monotone_matrix(rng, N)
        L, *_, mu = np.linalg.svd(M, compute_uv=False)
        problem = fx.Problem(linear, args=(M, rng.standard_normal(N)), lipschitz=L)
        solver = method(Hostile(0.3))
        V = quiet_solve(problem, np.zeros(N), solver, max_steps=40, history=True).history.lyapunov
        q = 1 - 0.1 * (0.9 * mu / L) ** 2 * (1 - 0.9**2)
        assert np.all(V[1:] <= (q if method is fx.IFLEX else max(0.99**2, q)) * V[:-1])


def test_known_strong_monotonicity_makes_v_fall_linearly():
    problem, _, z0 = planted(1, PROXES["box"], strength=1.0)
    solver = fx.ProxFLEX(Hostile(0.05), strong_monotonicity=1.0, rho=0.5, backtracks=4)
    step, state = 0.9 / problem.lipschitz, solver.init(problem, z0)
    F, P = lambda z: curved(z, *problem.args), problem.prox
    for _ in range(15):
        z, state = state.z, solver.step(problem, state)
        z_bar = P(z - step * F(z))
        w = P(z - step * F(z_bar))
        old, new = (fx.measures.lyapunov(problem, x, step) for x in (z, state.z))
        D = 0.19 * np.sum((w - z_bar) ** 2) / step**2
        assert new <= max(0.25 * old, old - 0.1 * D - 0.2 / step * np.sum((w - z) ** 2))


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (fx.FLEX(fx.Newton()), "free"),
        (fx.IFLEX(fx.Broyden()), "free"),
        (fx.ProxFLEX(fx.Newton()), "l1"),
        (fx.ProxFLEX(fx.Broyden()), "box"),
    ],
)
def test_superlinear_ending(solver, name):
    for seed in range(3):
        problem, star, z0 = planted(seed, PROXES[name], strength=0.1)
        solution = fx.solve(problem, z0, solver, atol=1e-12, max_steps=200, history=True)
        history, end = solution.history, int(solution.steps)
        assert np.all(history.tau[end - 3 : end] == 1)
        # The residual falls faster at the end than at the start.
        rates = history.residual[1:end] / history.residual[: end - 1]
        assert rates[-3:].min() < 0.3 * rates[:3].mean()
        close(solution.value, star, 1e-10)
