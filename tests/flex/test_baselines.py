"""The paper's counterexamples, and the methods that it compares with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close, linear, monotone_matrix, quiet_solve


def test_v_can_rise_under_tseng():
    A, step = np.array([[7.0, 6], [1, 0]]), 0.1
    F = lambda z: jnp.concatenate([A @ z[2:], -z[:2] @ A])
    problem = fx.Problem(F, fx.prox.Box([-7, -7, 1, 1], [6, 6, 8, 8]))
    solver = fx.Tseng(step_size=step)
    state, values = solver.init(problem, [-1, -7, -1, 7]), []
    for _ in range(2):
        z, state = state.z, solver.step(problem, state)
        z_bar, w = problem.prox(z - step * F(z)), state.z
        squares = np.sum((w - z_bar) ** 2) + np.sum((z - w) ** 2)
        values.append(2 / step * (z - w) @ (F(z) - F(z_bar)) + squares / step**2)
    close(values, [1662, 1899.5936], 1e-12)


def test_eg_diverges_with_a_general_resolvent():
    J = np.array([[0.0, 1], [-1, 0]])
    resolvent = lambda v, step: jnp.linalg.solve(np.eye(2) - 4 * step * J, v)
    problem, solver = fx.Problem(lambda z: 9 * J @ z, resolvent), fx.EG(step_size=0.1)
    after = lambda z: solver.step(problem, solver.init(problem, z)).z
    z0 = np.array([10.0, 10.0])
    values = [fx.measures.lyapunov(problem, z, 0.1) for z in (z0, after(z0))]
    close(values, [5875000 / 841, 12676046875 / 1414562], 1e-12)
    radius = np.abs(np.linalg.eigvals([after(e) for e in np.eye(2)])).max()
    assert round(radius, 6) == 1.132596


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Tseng", "EAG", "GRAAL", "AdaptiveGRAAL", "EGAA", "FISTA"])
def test_baselines_batch_differentiate_and_count_without_l(name):
    M, counts = np.array([[2.0, 1], [1, 3]]), {"F": 0, "prox": 0}
    tally = lambda key: jax.debug.callback(lambda: counts.update({key: counts[key] + 1}))

    def F(z, q):
        tally("F")
        return M @ z + q

    def prox(v, step):
        tally("prox")
        return jnp.maximum(v, -9)

    # EAG converges like 1/k.
    prox, tol = (None, 1e-2) if name == "EAG" else (prox, 1e-5)
    solve = lambda q: fx.solve(
        fx.Problem(F, prox, args=(q,)), [0, 0], getattr(fx, name)(), rtol=tol
    )
    q = np.array([[1.0, -2], [3, 4]], np.float32)
    with jax.numpy_dtype_promotion("standard"):
        solution = jax.block_until_ready(jax.jit(jax.vmap(solve))(q))
        jax.effects_barrier()
        assert counts == {"F": solution.f_evals.sum(), "prox": solution.prox_evals.sum()}
        assert np.all(solution.success) and solution.value.dtype == np.float32
        close(solution.value, -np.linalg.solve(M, q.T).T, 10 * tol)
        true = np.linalg.norm(np.float64(solution.value) @ M + q, axis=1)
        close(solution.residual, true, 2e-6)
        close(jax.jit(jax.jacrev(lambda q: solve(q).value))(q[0]), -np.linalg.inv(M), 1e-5)


def test_eag_follows_its_formula_and_rate():
    rng = np.random.default_rng(0)
    M, q, z0 = monotone_matrix(rng, 6), rng.standard_normal(6), np.ones(6)
    L = np.linalg.norm(M, 2)
    z = z0
    for k in range(50):
        anchored = z + (z0 - z) / (k + 2)
        z = anchored - linear(anchored - linear(z, M, q) / (8 * L), M, q) / (8 * L)
    solution = quiet_solve(fx.Problem(linear, args=(M, q), lipschitz=L), z0, fx.EAG(), max_steps=50)
    close(solution.value, z, 1e-12)
    assert solution.residual**2 <= 260 * (L * np.linalg.norm(z0 + np.linalg.solve(M, q)) / 51) ** 2


def test_fista_on_a_game_is_no_success():
    solution = quiet_solve(fx.problems.affine([[0, 1], [-1, 0]], [1, 1]), None, fx.FISTA())
    assert solution.status == fx.Status.DIVERGED
