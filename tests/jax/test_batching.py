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


def network(W, x, solver=None, tanh=jnp.tanh):
    return fx.solve(fx.Problem(lambda z: z - tanh(W @ z + x)), 0 * x, solver).value


def test_on_the_cpu_members_that_share_weights_multiply_matrices():
    W, X = 0.06 * RNG.standard_normal((64, 64)), RNG.standard_normal((24, 64))
    run = jax.jit(jax.vmap(lambda W, x: network(W, x, fx.FLEX(fx.Anderson(5))), (None, 0)))
    products = [x for x in run.lower(W, X).as_text().splitlines() if "dot_general" in x]
    with_weights = [x for x in products if "tensor<64x64x" in x]
    assert sum("24x64x" in x or "64x24x" in x for x in with_weights) > len(with_weights) / 2
    Z = np.zeros_like(X)
    for _ in range(500):
        Z = np.tanh(Z @ W.T + X)
    close(run(W, X), Z)


def test_on_the_cpu_a_callback_needs_no_rule_for_vmap():
    tanh = lambda v: jax.pure_callback(np.tanh, v, v)
    W, X = 0.01 * RNG.standard_normal((64, 64)), RNG.standard_normal((8, 64))
    Z = jax.vmap(lambda x: network(W, x, fx.EG(step_size=0.5), tanh))(X)
    close(Z, np.tanh(Z @ W.T + X))


def test_a_solve_is_traced_once():
    traces = []

    class Counting(fx.AbstractDirection):
        def propose(self, problem, point, memory):
            traces.append(1)
            return -point.r, memory

    solve = lambda q: fx.solve(fx.Problem(lambda z: z - q), 0 * q, fx.FLEX(Counting())).value
    jax.jit(jax.vmap(jax.vmap(solve))).lower(np.ones((2, 3, 4)))
    assert len(traces) == 1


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
