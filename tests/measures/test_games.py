import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close, f32


def test_a_likelihood_where_a_probability_underflows_and_an_action_is_illegal():
    def surprise(A, legal):
        problem = fx.problems.matrix_game(A, temperature=f32(0.01), legal=legal)
        solution = fx.solve(problem)
        logs = fx.measures.log_strategies(problem, solution.value)
        return -logs[0][1], (solution, logs)

    A = np.array([[0, 0, np.nan], [2, 2, -9], [np.nan] * 3], f32)
    legal = np.array([[True, True, False]] * 2)
    (value, (solution, logs)), slope = jax.jit(jax.value_and_grad(surprise, has_aux=True))(A, legal)
    close((value, slope), (200, [[-50, -50, 0], [50, 50, 0], [0, 0, 0]]), 1e-4)
    assert solution.success and all(x[2] == 0 for x in solution.value)
    assert all(x[2] == -np.inf for x in logs)


@pytest.mark.slow
def test_the_value_s_gradient_where_there_are_many_equilibria():
    def value(A):
        problem = fx.problems.matrix_game(A, maximize=True)
        z = fx.solve(problem).value
        return fx.measures.game_value(problem, z), z

    games = np.random.default_rng(0).integers(-1, 2, (200, 4, 4)).astype(f32)
    (values, (x, y)), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(games)
    close(values, np.einsum("bi,bij->bj", x, games).min(1), 1e-5)
    close(slopes, np.einsum("bi,bj->bij", x, y), 1e-5)


def test_the_value_of_any_profile_has_its_plain_derivative():
    problem, y = fx.problems.matrix_game([[1.0, 2], [5, 0]]), jnp.array([0.5, 0.5])
    along = lambda p: fx.measures.game_value(problem, (jnp.array([p, 1 - p]), y))
    close(jax.value_and_grad(along)(0.5), [2, -1])
    with pytest.raises(TypeError, match="temperature"):
        fx.measures.log_strategies(problem, (y, y))


def test_nan_payoffs_are_named_and_reach_the_likelihood():
    problem = fx.problems.matrix_game([[1, np.nan], [0, 1]], temperature=0.5)
    with pytest.warns(fx.ConvergenceWarning, match="NaN in `problem.F.A`"):
        solution = fx.solve(problem)
    assert np.isnan(fx.measures.log_strategies(problem, solution.value)).all()
    for takes_a_value in (fx.solve, fx.measures.regret, fx.measures.game_value):
        with pytest.raises(TypeError, match="solution.value"):
            takes_a_value(problem, solution)
