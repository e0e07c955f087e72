"""Ways in which a wrong point could pass for an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax.problems import affine, composite, constrained
from flexjax.prox import Box, BoxSum, NonNegative, Simplex

from ..helpers import TOL, both_dtypes, close, f32, quiet_solve, solved


@pytest.mark.slow
@both_dtypes
def test_a_steep_wall_beside_the_start_does_not_set_the_scale(dtype):
    steepness = 1e6 if dtype == np.float32 else 1e12
    problem = fx.Problem(lambda z: z - 0.5 + steepness * jnp.maximum(z - 1, 0))
    solution = jax.vmap(lambda z0: fx.solve(problem, z0))(np.array([1, 0.9995], dtype))
    assert solution.success.all()
    close(solution.value, np.full(2, 0.5), 1e-5)


@both_dtypes
@pytest.mark.parametrize("method", [fx.EG, fx.GRAAL, fx.FISTA])
def test_a_penalty_that_rounds_away_is_not_certified(method, dtype):
    """The answer is 2. At 3, F is zero and so short a step does not move."""
    solver = method(step_size=float(np.finfo(dtype).eps) / 10)
    problem = fx.Problem(lambda z: z - 3, fx.prox.L1())
    solution = quiet_solve(problem, dtype(3), solver, atol=1e-4, max_steps=5)
    assert not solution.success and solution.residual >= 1


def test_a_small_part_is_resolved_beside_a_large_one():
    answer = f32([1e6, 1e-6, 0, 3])
    value = solved(fx.Problem(lambda z: z - answer), np.ones(4, f32))
    np.testing.assert_allclose(value, answer, rtol=1e-5, atol=1e-11)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@both_dtypes
def test_a_loss_is_not_minimised_outside_its_domain(dtype):
    barrier = composite(lambda x: x**2 / 2 + x - 0.1 * jnp.log(x))
    close(solved(barrier, dtype(1)), (1.4**0.5 - 1) / 2, TOL[dtype])
    walls = composite(lambda x: -x - 0.2 * (jnp.log(1 - x) + jnp.log(1 + x)))
    close(solved(walls, dtype(0)), 1.04**0.5 - 0.2, TOL[dtype])


@pytest.mark.slow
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


def test_an_obstacle_problem_on_200_points():
    """The string lies on the floor in the middle, and leaves it along parabolas."""
    n = 200
    t = np.arange(1, n + 1) / (n + 1)
    M = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    z = np.maximum(0.3 - np.minimum(t, 1 - t), 0) ** 2 - 0.09
    q = (z == -0.09) - M @ z
    close(solved(affine(f32(M), f32(q), Box(-0.09))), z, 2e-4)
    close(solved(affine(f32(M), np.full(n, -2, f32), Box(0))), t * (1 - t), 5e-4)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_kink_is_solved_or_sent_to_the_prox():
    entropy = composite(lambda p: 0.05 * p @ jnp.log(p) - p[0], Simplex())
    solution = quiet_solve(entropy, f32([0.5, 0.5]))
    assert solution.value[0] > 0.9999 if solution.success else "NaN" in solution.message
    advised = composite(lambda p: -p[0], fx.prox.EntropicSimplex(0.05))
    close(solved(advised, f32([0.5, 0.5])), [1, 0], 1e-5)

    distance = composite(lambda x: jnp.sum((x - f32([3, 0.5])) ** 2) / 2)
    solution = quiet_solve(constrained(distance, f32([0, 0]), ineq=lambda x: abs(x).sum() - 1))
    is_right = np.allclose(solution.value.z, [1, 0], atol=1e-4)
    assert is_right if solution.success else "smooth" in solution.message


@pytest.mark.slow
def test_a_row_of_small_unknowns_must_hold_beside_a_huge_one():
    """Any z₁ = z₂ solves it. Both are lost in the rounding of z₀, and the start breaks the row."""
    data = map(f32, (np.diag([1, 0, 0]), [-1e6, 0, 0], [[0, 1, -1]]))
    problem = fx.problems.quadratic_program(*data, 0, 0, fx.prox.NonNegative())
    z = solved(problem, problem.start._replace(z=f32([1e6, 0.1, 0]))).z
    assert abs(z[0] - 1e6) < 1 and abs(z[1] - z[2]) <= 1e-5
