import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from benchmarks.general_sum import regrets
from benchmarks.layers import our_program, planted_programs

from ..helpers import both_dtypes, close, game_gaps, monotone_matrix

RNG = np.random.default_rng(0)
M = monotone_matrix(RNG, 5, strength=0.1)


def test_on_the_cpu_a_batch_does_only_its_members_own_work():
    calls = []

    def F(z, q):
        jax.debug.callback(lambda: calls.append(1))
        return M @ z + q

    solve = lambda q: fx.solve(fx.Problem(F, args=(q,)), np.zeros(5), fx.FLEX(fx.Anderson(1)))
    q = np.zeros((2, 3, 5))
    q[0, 1] = 1
    solution = jax.block_until_ready(jax.vmap(jax.vmap(solve))(q))
    jax.effects_barrier()
    assert solution.steps.max() > 20 and np.count_nonzero(solution.steps) == 1
    assert len(calls) == solution.f_evals.sum()


@pytest.mark.slow
@both_dtypes
def test_games_on_the_accelerator_schedule(accelerator_schedule, dtype):
    A = RNG.standard_normal((200, 10, 10)).astype(dtype)
    solution = jax.vmap(lambda A: fx.solve(fx.problems.matrix_game(A)))(A)
    assert np.all(solution.success)
    assert game_gaps(A, *solution.value).max() <= (1e-7 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
def test_programs_and_general_sums_on_the_accelerator_schedule(accelerator_schedule):
    data, z = planted_programs(np.random.default_rng(0), 20, 5, 1)
    close(jax.vmap(our_program)(*map(np.float32, data)), z, 1e-4)
    U = np.random.default_rng(0).standard_normal((20, 2, 3, 3)).astype(np.float32)
    solution = jax.device_get(jax.vmap(lambda U: fx.solve(fx.problems.normal_form(U)))(U))
    assert solution.success.all() and regrets(U, zip(*solution.value, strict=True)).max() < 1e-4


def check_a_failure_stays_local():
    """Members: good, NaN data, no solution, good. F = t(az + q) on z ≥ 0."""

    def solve(t, a, q):
        problem = fx.Problem(lambda z: a * z + t * q, fx.prox.NonNegative())
        return fx.solve(problem, np.ones(2))

    a = np.array([2.0, np.nan, 0.0, 4.0])
    q = np.array([[-1.0, 1.0], [-1.0, -1.0], [-1.0, -1.0], [-2.0, -3.0]])

    def loss(t, a):
        solution = jax.vmap(solve, (None, 0, 0))(t, a, q)
        return jnp.sum(jnp.where(solution.success[:, None], solution.value, 0)), solution

    (dt, da), solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(1.0, a)
    assert solution.success.tolist() == [True, False, False, True]
    close(solution.value[::3], np.array([0.5, 0, 0.5, 0.75]))
    close(dt, 0.5 + 1.25)
    close(da[::3], np.array([-1 / 4, -5 / 16]))
    assert da[1] == da[2] == 0


@pytest.mark.slow
def test_a_failure_stays_local():
    check_a_failure_stays_local()


@pytest.mark.slow
def test_a_failure_stays_local_on_the_accelerator_schedule(accelerator_schedule):
    check_a_failure_stays_local()
