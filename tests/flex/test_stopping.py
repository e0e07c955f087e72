"""Problems that are hard to end."""

import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax import Problem, Status
from flexjax.prox import Box

from ..helpers import both_dtypes, close, linear, monotone_matrix, quiet_solve

M, Q, ANSWER = [[2, 1], [-1, 2]], [-4, -3], np.array([1.0, 2.0])
identity = lambda z: z


def solve(F=identity, prox=None, z0=(1.0, 2.0), solver=None, lipschitz=None, **options):
    z0 = np.array(z0) if isinstance(z0, tuple) else z0
    return quiet_solve(Problem(F, prox, lipschitz=lipschitz), z0, solver, **options)


RNG = np.random.default_rng(0)
M6, Q6 = monotone_matrix(RNG, 6, 0.05), RNG.standard_normal(6)


def boxed(dtype, M=M6, q=Q6, z0=0.0, lower=-np.inf, upper=np.inf, **options):
    """All of these share one compiled program for each dtype."""
    M, q, z0 = (np.broadcast_to(dtype(x), s) for x, s in [(M, (6, 6)), (q, 6), (z0, 6)])
    return quiet_solve(fx.problems.affine(M, q, Box(lower, upper)), z0, **options)


@both_dtypes
def test_nan_or_infinity_stops_at_once(dtype):
    for name in ("M", "q", "z0"):
        for bad in (np.nan, np.inf):
            solution = boxed(dtype, lower=-1, upper=1, **{name: bad})
            assert (solution.status, solution.steps) == (Status.NONFINITE, 0)


@both_dtypes
def test_no_solution_is_never_a_success(dtype):
    for z0 in (0, 1e6, 1e12):
        for M, q, lower in [(0, -1, 0), (0, 1, -np.inf), (np.diag([1, 1, 1, 1, 1, 0]), -1, 0)]:
            solution = boxed(dtype, M, q, z0, lower)
            assert not solution.success and solution.steps < 1000
            assert "no solution" in solution.message


@both_dtypes
def test_a_solved_start_succeeds_at_once(dtype):
    starts = [dict(M=0, q=0, z0=3), dict(q=1, lower=0), dict(q=0), dict(M=np.eye(6), q=-2, z0=2)]
    for seed in range(20):
        case = dict(q=np.random.default_rng(seed).standard_normal(6), lower=-seed / 10)
        starts.append(case | dict(z0=boxed(dtype, **case).value))
    for start in starts:
        solution = boxed(dtype, **start)
        assert solution.success and solution.steps == 0 and np.isfinite(solution.residual)


@both_dtypes
def test_units_and_far_starts_change_nothing(dtype):
    answer, tol = np.linalg.solve(M6, -Q6), 1e-7 if dtype == np.float64 else 1e-4
    cases = [dict(M=s * M6, q=s * Q6) for s in (1e-10, 1e10)] + [dict(z0=1e6)]
    for case in cases:
        solution = boxed(dtype, **case)
        assert solution.success
        close(solution.value, answer, tol)
    for units in (1e-10, 1e10):
        close(boxed(dtype, q=units * Q6).value / units, answer, tol)
    origin = boxed(dtype, q=0, z0=1e6)
    assert origin.success
    close(origin.value, np.zeros(6), tol)
    close(boxed(dtype, M=0, q=Q6, lower=-1e5, upper=1e5).value, -1e5 * np.sign(Q6))


@both_dtypes
@pytest.mark.slow
def test_nonlinear_operators_from_awkward_starts(dtype):
    tol = 1e-8 if dtype == np.float64 else 1e-4
    close(
        fx.solve(Problem(lambda z: jnp.log(z) + 5, Box(1e-6)), dtype(1)).value * np.exp(5).item(),
        1.0,
        tol,
    )
    close(fx.solve(Problem(lambda z: z**3 + z - 2), dtype(1e6)).value, 1.0, tol)


@pytest.mark.slow
@both_dtypes
def test_a_far_start_with_only_a_penalty(dtype):
    close(fx.solve(Problem(jnp.zeros_like, fx.prox.L1()), np.full(2, 1e12, dtype)).value, [0, 0])


def test_an_unreachable_tolerance_stalls_at_the_best_point():
    # With many unknowns, rounding cannot make every entry of F exactly zero.
    M, q = np.float32(monotone_matrix(RNG, 30, 1.0)), np.float32(np.linspace(-1, 1, 30))
    solution = quiet_solve(fx.problems.affine(M, q), atol=1e-12, history=True)
    assert solution.status == Status.STALLED and solution.steps < 300
    assert "x64" in solution.message
    assert solution.residual == np.nanmin(solution.history.residual) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, fx.EG()])
def test_broken_assumptions_end_right_or_explained(solver):
    short = quiet_solve(
        Problem(linear, args=(np.float64(M), np.float64(Q)), lipschitz=0.224), [0, 0], solver
    )
    assert np.allclose(short.value, ANSWER) if short.success else "lipschitz" in short.message
    repelled = solve(jnp.negative, z0=1.0, solver=solver)
    assert abs(repelled.value) < 1e-8 if repelled.success else "monoton" in repelled.message
    assert repelled.success or "flexjax.check" in repelled.message
