"""The promises of `solve`, for every solver."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from .helpers import OLIGOPOLY, both_dtypes, close, monotone_matrix, oligopoly_field, quiet_solve

RNG = np.random.default_rng(0)
M, Q = monotone_matrix(RNG, 6, strength=0.5), 2 * RNG.standard_normal(6)
WITH_PROX = {
    "default": None,
    "EG": fx.EG(),
    "Anderson I": fx.ProxFLEX(fx.Anderson(3, kind=1)),
    "Halpern": fx.ProxFLEX(fx.Halpern(4)),
    "Handover": fx.ProxFLEX(fx.Handover(fx.Broyden(), fx.Newton(), window=1)),
}
FREE = {"FLEX": fx.FLEX(fx.Anderson()), "IFLEX": fx.IFLEX(fx.Broyden())}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WITH_PROX, *FREE])
def test_counts_history_and_certificate_are_true(name):
    seen = {"F": [], "prox": []}

    def F(z):
        jax.debug.callback(lambda z: seen["F"].append(z.tobytes()), z)
        return M @ z + Q + 0.1 * z**3

    def prox(v, step):
        jax.debug.callback(lambda v: seen["prox"].append(v.tobytes()), v)
        return jnp.maximum(v, 0)

    problem = fx.Problem(F, prox if name in WITH_PROX else None)
    solver = (WITH_PROX | FREE)[name]
    solution = fx.solve(problem, np.ones(6), solver, max_steps=2000, history=True)
    jax.effects_barrier()
    assert (solution.f_evals, solution.prox_evals) == (len(seen["F"]), len(seen["prox"]))

    z, end, history = np.asarray(solution.value), int(solution.steps), solution.history
    field = M @ z + Q + 0.1 * z**3
    tangent = np.where(z > 0, field, np.minimum(field, 0)) if name in WITH_PROX else field
    assert np.linalg.norm(tangent) <= solution.residual + 1e-14 < 1e-8
    assert np.all(np.isfinite(history.residual[:end])) and np.all(np.isnan(history.tau[end:]))
    close(history.residual[end - 1], solution.residual, 1e-14)
    assert int(history.f_evals[end - 1]) == solution.f_evals


@pytest.mark.parametrize("method", [fx.FLEX, fx.IFLEX, fx.ProxFLEX])
def test_nothing_is_evaluated_twice(method):
    seen = []

    def F(z):
        jax.debug.callback(lambda z: seen.append(z.tobytes()), z)
        return (M - 0.5 * np.eye(6)) @ z + Q

    problem = fx.Problem(F, lipschitz=np.linalg.norm(M, 2))
    solution = quiet_solve(problem, np.ones(6), method(fx.Anderson(2, 1)), atol=0, max_steps=30)
    jax.effects_barrier()
    assert len(set(seen)) == len(seen) == solution.f_evals


@both_dtypes
@pytest.mark.parametrize("name", ["default", "EG", "Anderson I"])
def test_oligopoly_without_a_lipschitz_constant(name, dtype):
    problem = fx.Problem(oligopoly_field, fx.prox.NonNegative())
    solution = fx.solve(problem, np.full(5, 10, dtype), WITH_PROX[name])
    assert solution.value.dtype == dtype
    close(solution.value, OLIGOPOLY, 1e-7 if dtype == np.float64 else 1e-4)


@both_dtypes
@pytest.mark.parametrize("name", ["Anderson I", "FLEX", "IFLEX"])
def test_too_long_a_step_size_shrinks_while_the_iterate_stays(name, dtype):
    # F's slope is 1 at the start, and 1,001 where the first step lands.
    F = lambda z: z - 9 + 1000 * jnp.maximum(z - 2, 0)
    problem, solver = fx.Problem(F), (WITH_PROX | FREE)[name]
    first = solver.init(problem, dtype(1))
    second = solver.step(problem, first)
    assert second.z == 1 and second.step_size.value < first.step_size.value
    close(second.point.z_bar, 1 + 8 * second.step_size.value, 1e-6)


@pytest.mark.slow
def test_builders_in_closed_form():
    lasso = fx.problems.composite(
        lambda z, b: jnp.sum((z - b) ** 2) / 2, fx.prox.L1(1), args=([3.0, -0.5],)
    )
    close(fx.solve(lasso, [0, 0]).value, np.array([2, 0]))
    saddle = fx.problems.minimax(lambda x, y: (x - 1) * (y - 2) + x * x, None, fx.prox.Box(-1, 5))
    close(fx.solve(saddle, (0, 0)).value, np.array([1, 0]))
    free = fx.problems.minimax(lambda x, y: (x - 1) * (y - 2) + x * x)
    close(fx.solve(free, (0, 0), fx.FLEX(fx.JSymmetric())).value, np.array([1, 0]))
    close(fx.solve(fx.problems.affine(M, Q)).value, np.linalg.solve(M, -Q))


def test_tolerances():
    problem = fx.problems.affine(M, Q)
    solve = lambda **options: quiet_solve(problem, solver=fx.EG(), **options)
    assert 1e-4 < solve(atol=1e-3).residual <= 1e-3
    assert 1e-5 < solve(rtol=1e-3).residual <= 1e-2
    short = solve(max_steps=3)
    assert (short.status, short.steps) == (fx.Status.MAX_STEPS, 3)


def test_a_step_that_rounds_away_is_no_success():
    problem = fx.problems.affine(M, Q, fx.prox.Box(-9, 9))
    solution = quiet_solve(problem, np.ones(6), fx.EG(step_size=1e-30))
    assert solution.status == fx.Status.STALLED
    close(solution.residual, np.linalg.norm(M @ np.ones(6) + Q))


def test_failure_is_loud(capfd):
    fail = lambda q, **options: fx.solve(fx.problems.affine(M, q), None, fx.EG(), **options)
    with pytest.warns(fx.ConvergenceWarning, match="max_steps"):
        fail(Q, max_steps=2)
    with pytest.raises(RuntimeError, match="max_steps"):
        fail(Q, max_steps=2, throw=True)
    with pytest.raises(RuntimeError, match="max_steps"):
        jax.block_until_ready(jax.jit(lambda q: fail(q, max_steps=2, throw=True).value)(Q))
    batch = jax.vmap(lambda q: fail(q, max_steps=2))(np.stack([Q, 0 * Q, np.nan * Q]))
    assert batch.status.tolist() == [fx.Status.MAX_STEPS, fx.Status.SUCCESS, fx.Status.NONFINITE]
    assert "NONFINITE (1 of 3)" in batch.message


def test_the_trace_is_pure_and_precise():
    def lowered():
        return jax.jit(lambda M: fx.solve(fx.problems.affine(M, Q)).value).lower(M).as_text()

    text = lowered()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text
    with jax.default_matmul_precision("default"):
        assert "HIGHEST" not in lowered()
    assert jax.config.jax_default_matmul_precision is None


def test_progress_bar(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr("sys.stderr", screen)
    solve = lambda q: fx.solve(fx.problems.affine(M, q), solver=fx.EG(), progress=True)
    solution = jax.block_until_ready(jax.jit(jax.vmap(solve))(np.stack([Q, 2 * Q])))
    jax.effects_barrier()
    assert "step 16/" in screen.getvalue()
    for steps, residual in zip(solution.steps, solution.residual, strict=True):
        assert f"step {steps}/100000  residual {residual:.2e}\n" in screen.getvalue()
