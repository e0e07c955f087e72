import jax
import numpy as np
import pytest

import flexjax as fx
from benchmarks import structured

from ..helpers import OLIGOPOLY, close, f32, oligopoly_field, solved


@pytest.mark.parametrize("history", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_nonlinear_market_in_float32(history):
    problem = fx.Problem(oligopoly_field, fx.prox.NonNegative())
    close(
        solved(problem, np.full(5, 10, f32), fx.InteriorPoint(), history=history), OLIGOPOLY, 1e-4
    )


@pytest.mark.slow
def test_a_nonlinear_shared_constraint():
    target = np.r_[3.0, 4.0, -np.ones(70)]
    nearest = fx.Problem(lambda z: z - target, fx.prox.NonNegative())
    problem = fx.problems.constrained(nearest, np.zeros(72), ineq=lambda z: z @ z - 1)
    solution = fx.solve(problem)
    close(solution.value, np.r_[0.6, 0.8, np.zeros(70), 2])
    assert solution.success and solution.prox_evals == 0 and not solution.value.z[2:].any()


def test_it_refuses_a_prox_without_bounds():
    with pytest.raises(ValueError, match="constrained"):
        fx.solve(fx.Problem(lambda z: z, fx.prox.Simplex()), np.ones(3), fx.InteriorPoint())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "size", "solver"),
    [
        (structured.traffic, 5, None),
        (structured.american_put, 1000, None),
        (structured.obstacle, 30, fx.ProxFLEX(fx.Newton(), backtracks=0)),
    ],
)
def test_sparse_problems_against_independent_methods(case, size, solver):
    problem, error = case(size)
    solution = fx.solve(problem, solver=solver)
    assert solution.success and solution.steps < 100
    assert error(jax.device_get(solution.value)) < 1e-6


PROGRAM = fx.problems.quadratic_program(np.eye(2, dtype=f32), f32([-3, -4]), f32([[1, 1]]), upper=1)


@pytest.mark.slow
def test_watching_it_changes_nothing(capsys):
    plain = fx.solve(PROGRAM, solver=fx.InteriorPoint())
    watched = fx.solve(
        PROGRAM, solver=fx.InteriorPoint(), history=True, progress=True, max_steps=40
    )
    close([plain.value, watched.value], [0, 1, 3] * 2, 1e-6)
    residuals, steps = np.asarray(watched.history.residual), int(watched.steps)
    assert (
        steps == plain.steps and residuals[steps - 1] < 1e-6 and np.isnan(residuals[steps:]).all()
    )
    assert f"step {steps}/40" in capsys.readouterr().err


def test_stepping_by_hand():
    solver = fx.InteriorPoint()
    state = solver.init(PROGRAM)
    for _ in range(40):
        state = solver.step(PROGRAM, state)
    assert state.z.z.dtype == f32 and state.f_evals == 41
    close(state.z, [0, 1, 3], 1e-5)
