"""Programs that are hard whatever their units: right, or flagged, and never false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax._kinds.programs import finish
from flexjax.problems import affine, composite, constrained, quadratic_program
from flexjax.prox import Box, NonNegative

from ..helpers import both_dtypes, close, f32, quiet_solve, solved


def by_program(P, q, E, e, prox=None):
    return quadratic_program(P, q, E, e, e, prox)


def by_constraints(P, q, E, e, prox=None):
    return constrained(affine(P, q, prox), None, eq=lambda z: E @ z - e)


def two_rows(build, dtype, gap, difference, **options):
    """The point nearest zero is (1, 1, 1) + (0, 1, −1) × difference/(2 gap)."""
    E, e = dtype([[1, 1, 1], [1, 1 + gap, 1 - gap]]), dtype([3, 3 + difference])
    return quiet_solve(build(np.eye(3, dtype=dtype), np.zeros(3, dtype), E, e), **options)


@pytest.mark.parametrize(
    ("build", "dtype"),
    [
        (by_program, f32),
        (by_constraints, f32),
        pytest.param(by_program, np.float64, marks=pytest.mark.slow),
    ],
)
def test_nearly_parallel_rows(build, dtype):
    solvable, hopeless = ((11, 13), 20) if dtype == f32 else ((20, 26), 49)
    for bits in range(8, hopeless + 1):
        for shift in (1, 100):
            solution = two_rows(build, dtype, 2.0**-bits, 2.0 ** (1 - bits) * shift)
            assert solution.status not in (fx.Status.INFEASIBLE, fx.Status.UNBOUNDED), bits
            if solution.success:
                limit = (1e-2 if dtype == f32 else 1e-5) * shift
                close(solution.value.z, [1, 1 + shift, 1 - shift], limit)
            else:
                assert bits not in solvable and (dtype != f32 or "float64" in solution.message)


@pytest.mark.slow
@pytest.mark.parametrize("options", [dict(history=True), dict(solver=fx.ProxFLEX(fx.Anderson()))])
def test_nearly_parallel_rows_in_the_general_loop(options):
    for bits in range(6, 15):
        solution = two_rows(
            by_program, f32, 2.0**-bits, 2.0 ** (1 - bits), max_steps=999, **options
        )
        assert not solution.success or np.abs(solution.value.z - f32([1, 2, 0])).max() < 2e-2, bits


def test_a_portfolio_in_gross_returns():
    E, e = f32([[1, 1, 1], [1, 1.0006, 1.0007]]), f32([1, 1.00065])
    value = solved(by_program(np.eye(3, dtype=f32), np.zeros(3, f32), E, e, NonNegative()))
    close(value.z, np.linalg.pinv(np.float64(E)) @ np.float64(e), 1e-4)


def test_a_heavily_weighted_slack():
    for weight in (1e4, 1e6, 1e7):
        data = f32(np.diag([1, 1, weight])), f32([-1, 0, 0]), f32([[1, 1, -1], [-1, 0, 0]])
        box = Box(f32([-1, -1, 0]), f32([1, 1, np.inf]))
        close(solved(quadratic_program(*data, None, f32([-2, 0.5]), box)).z, [-0.5, -1, 0.5], 1e-5)


@pytest.mark.slow
@both_dtypes
def test_control_of_an_unstable_state(dtype):
    """From these starts the state runs away, so the controller pulls as hard as it can."""
    I, bound = np.eye(30), np.repeat([np.inf, 1], 30)
    for growth, start in ((1.2, 10), (1.8, 2)):
        E, e = np.c_[I - growth * np.eye(30, k=-1), -I], growth * start * I[0]
        data = map(dtype, (np.eye(60), np.zeros(60), E, e))
        solution = quiet_solve(by_program(*data, Box(-bound, bound)))
        assert solution.success or (growth == 1.8 and solution.status == fx.Status.STALLED)
        if solution.success:
            rest = 1 / (growth - 1)
            states = rest + (start - rest) * growth ** np.arange(1, 31)
            np.testing.assert_allclose(solution.value.z, np.r_[states, -np.ones(30)], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [2.0, 50.0])
def test_a_hinge_that_the_pattern_misses(threshold):
    """On the hinge z₀ − z₁ = t₀ − t₁, and z₀ + z₁ moves by 1/201 of t₀ + t₁."""

    def loss(pair):
        t = jnp.concatenate([pair, f32(np.linspace(-1, 1, 400)[2:])])
        f = lambda z: jnp.sum((z - t) ** 2) / 2 + 50 * jnp.maximum(z[0] + z[1] - threshold, 0) ** 2
        solution = fx.solve(
            constrained(composite(f), np.zeros(400, f32), eq=lambda z: z[-2:].sum() - 1)
        )
        return solution.value.z.sum() - 2 * solution.value.z[1], solution.success

    slope, success = jax.grad(loss, has_aux=True)(f32([3, 2.9]) * f32(threshold / 2))
    assert success
    close(slope, [1, -1], 1e-3)


@pytest.mark.slow
def test_the_equilibrium_of_greatest_entropy():
    """In a symmetric game its set is Ax ≥ 0, and it shares a repeated action out evenly.

    Where an action is unused the multipliers are infinite, so a few answers cannot be verified.
    """
    rng = np.random.default_rng(0)
    G = rng.standard_normal((40, 5, 5))
    G = f32(G - G.mT)
    x = jax.vmap(lambda G: fx.solve(fx.problems.matrix_game(G)).value[0])(G)
    repeats = np.array([0, 1, 2, 3, 4, 0])

    def most_even(A):
        entropy = fx.Problem(jnp.zeros_like, fx.prox.EntropicSimplex(1.0))
        return fx.solve(constrained(entropy, np.full(6, 1 / 6, f32), ineq=lambda x: x @ A))

    solution = jax.vmap(most_even)(G[:, repeats][:, :, repeats])
    assert solution.success.sum() >= 37, solution.message
    close(solution.value.z, np.asarray(x)[:, repeats] * [0.5, 1, 1, 1, 1, 0.5], 1e-3)


def test_a_truncated_program_keeps_its_progress():
    program = fx.problems.quadratic_program(np.eye(2), [-3, -4], [[1, 1]], upper=1)
    solution = quiet_solve(program, solver=fx.InteriorPoint(), max_steps=3)
    assert solution.status == fx.Status.MAX_STEPS.value
    close(solution.value.z, [0, 1], 0.2)


def test_a_program_with_noise_for_a_bound_returns_its_solution_whatever_the_status():
    """The first row cannot be met, by one rounding. The rest is a projection onto a simplex."""
    A, b = np.array([[1.0, 1, 0, 0], [1, 0, 1, 1]]), np.array([-1e-16, 1])
    q, orthant = -np.array([1.0, 1, 2, 1.5]), fx.prox.NonNegative()
    program = fx.problems.quadratic_program(np.eye(4), q, A, b, b, orthant)
    close(quiet_solve(program, solver=fx.InteriorPoint()).value.z, [0, 0, 0.75, 0.25], 1e-9)


@pytest.mark.slow
def test_an_error_that_a_rough_factor_leaves_in_a_small_unknown_is_no_speck(monkeypatch):
    # The solution is (2²⁰, 1, 1), and the last row repeats the one before.
    E, e = f32([[1, 0, 0], [1, 1, 0], [0, 1, -1], [0, 1, -1]]), f32([2**20, 2**20 + 1, 0, 0])
    problem = by_program(f32(np.zeros((3, 3))), f32([0, 0, 1]), E, e)
    close(solved(problem, solver=fx.InteriorPoint()).z / f32([2**20, 1, 1]), np.ones(3), 1e-6)

    exact = finish._solve_on
    rough = lambda model, *rest: exact(model, *rest).at[2].add(3 / model.problem.units[2])
    monkeypatch.setattr(finish, "_solve_on", rough)
    jax.clear_caches()
    status = quiet_solve(problem, solver=fx.InteriorPoint()).status
    jax.clear_caches()
    assert status == fx.Status.STALLED
