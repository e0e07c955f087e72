"""What `check` finds, and what it must not."""

import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from .helpers import close


def test_check_disproves_monotonicity():
    problem = fx.gallery.cournot(100)
    diagnosis = fx.check(problem)
    u, v = diagnosis.monotonicity_witness
    assert (problem.F(u) - problem.F(v)) @ (u - v) < 0
    assert "not monotone" in str(diagnosis) and diagnosis.prox_witness is None
    assert 0.95 * problem.lipschitz < diagnosis.lipschitz <= 1.0001 * problem.lipschitz


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_check_raises_no_false_alarm(dtype):
    from .helpers import oligopoly_field

    A = np.random.default_rng(0).standard_normal((30, 20)).astype(dtype)
    market = fx.Problem(oligopoly_field, fx.prox.Box(5), start=np.full(5, 40, dtype))
    for problem in (fx.problems.matrix_game(A), market, fx.gallery.cournot(10)):
        assert fx.check(problem).ok


def test_check_finds_other_faults():
    sphere = lambda v, step: v / jnp.linalg.norm(v)
    diagnosis = fx.check(fx.Problem(lambda z: 5 * z, sphere, lipschitz=0.5), [0.3, 0.1])
    u, v = diagnosis.prox_witness
    moved = sphere(u, 1) - sphere(v, 1)
    assert moved @ moved > moved @ (u - v)
    assert "`lipschitz` is 0.5" in str(diagnosis)
    close(diagnosis.lipschitz, 5.0, 1e-6)
    assert "not finite" in str(fx.check(fx.Problem(jnp.log), -1.0))


def test_a_general_sum_game_is_not_called_monotone():
    diagnosis = fx.check(fx.problems.normal_form([np.eye(2), np.eye(2)]))
    assert diagnosis.ok and "F is not monotone" in str(diagnosis)
