"""The paper's counterexamples, bounds and baselines."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import flexjax as fx

from .helpers import close, linear, monotone_matrix, quiet_solve

matplotlib.use("Agg")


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


def test_the_rate_bound_beats_the_earlier_ones():
    step = np.linspace(0.001, 0.999, 200)
    ours = np.sqrt(fx.measures.rate_bound(1, 0, step, 1))
    assert np.all(ours < 3 / (step * np.sqrt(1 - step**2)))
    assert np.all(ours < np.sqrt(3 + 2 * step**2) / (step * np.sqrt(1 - step)))
    close(fx.measures.rate_bound(3, 8, 0.5, 1), 8.0)


def test_the_gap_bound_bounds_the_duality_gap():
    A = np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    problem, rng = fx.problems.matrix_game(A), np.random.default_rng(0)
    bound = jax.jit(lambda z: fx.measures.gap_bound(problem, z, problem.start, radius=2))
    for _ in range(10):  # a ball of radius 2 holds both simplices
        z = tuple(rng.dirichlet(np.ones(3), 2))
        gap = fx.measures.duality_gap(A, *z)
        assert gap <= bound(z) <= 10 * gap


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


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_sparse_logistic_against_scikit_learn(density):
    X = scipy.sparse.random(3000, 12, density, random_state=0, format="csr")
    y = np.random.default_rng(0).random(3000) < 0.5 + 0.4 * np.sign(X[:, :6].sum(1).A1)
    problem = fx.gallery.sparse_logistic(X, y, 0.5)
    assert hasattr(problem.F.K, "nse") == (density < 0.08)
    close(problem.lipschitz, np.linalg.norm(X.toarray(), 2) ** 2 / 4)
    # Each example counts twice against a penalty of weight 1.
    peer = LogisticRegression(
        l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-9, max_iter=10**4, random_state=0
    )
    close(fx.solve(problem).value, peer.fit(X, y, sample_weight=2.0).coef_, 1e-5)


def test_plots():
    import matplotlib.pyplot as plt

    problem = fx.gallery.cournot(10)
    solution = fx.solve(problem, None, fx.EG(), history=True, max_steps=1000)
    steps, history = int(solution.steps), solution.history
    ax = fx.plot.convergence({"EG": solution}, "lyapunov", "evaluations")
    close(
        ax.lines[0].get_xydata().T,
        [(history.f_evals + history.prox_evals)[:steps], history.lyapunov[:steps]],
    )
    assert ax.get_yscale() == "log" and ax.get_legend().texts[0].get_text() == "EG"
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    assert len(fx.plot.convergence(batch, "tau", ax=ax).lines) == 3
    plt.close("all")
    with pytest.raises(ValueError, match="history=True"):
        fx.plot.convergence(quiet_solve(problem, None, fx.EG(), max_steps=0))
