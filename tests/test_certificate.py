"""Ways in which a wrong point could pass for an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from .helpers import both_dtypes, close, quiet_solve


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


def test_a_projection_that_reads_a_changed_global():
    state = {}
    prox = fx.prox.Projection(jax.tree_util.Partial(lambda v: jnp.minimum(v, state["cap"])))
    problem = fx.Problem(lambda z: z - 5, prox)
    for cap in (1.0, 3.0):
        state["cap"] = jnp.array(cap)
        close(fx.solve(problem, 0.0, fx.EG()).value, cap)


def test_regret_of_losses_that_read_a_changed_global():
    state = {}
    game = fx.problems.nash([lambda z, i=i: (z[i] - state["aim"][i]) ** 2 for i in range(2)])
    for aim in (1.0, 4.0):
        state["aim"] = jnp.full(2, aim)
        close(fx.measures.regret(game, (1.0, 1.0)), np.full(2, (aim - 1) ** 2))


def test_the_only_feasible_point_has_no_tangent_residual():
    problem = fx.Problem(lambda z: z - 1, fx.prox.Ball(0.0))
    assert fx.measures.tangent_residual(problem, np.zeros(2)) == 0
