"""Directions on the problems that trouble them."""

import jax
import numpy as np
import pytest

import flexjax as fx
from flexjax import Problem
from flexjax.prox import Box

from ..helpers import close, game_gaps, monotone_matrix

RNG = np.random.default_rng(0)
M6, Q6 = monotone_matrix(RNG, 6, 0.05), RNG.standard_normal(6)


def test_singular_anderson_systems():
    solver = fx.ProxFLEX(fx.Anderson(memory=20))
    constant = Problem(lambda z: np.array([1.0, -2.0]) + 0 * z, Box(-50, 50), lipschitz=1)
    close(fx.solve(constant, [0, 0], solver).value, np.array([-50, 50]))
    close(fx.solve(Problem(lambda z: z**3 + z - 2), 0, solver).value, 1.0)


def test_an_operator_without_derivatives():
    def F(z):
        return jax.pure_callback(
            lambda z: np.asarray(M6 @ z + Q6), jax.ShapeDtypeStruct(z.shape, z.dtype), z
        )

    close(fx.solve(Problem(F), np.zeros(6)).value, np.linalg.solve(M6, -Q6))
    with pytest.raises(ValueError, match="forward derivatives"):
        fx.solve(Problem(F), np.zeros(6), fx.FLEX(fx.Newton()))


@pytest.mark.parametrize(
    "direction",
    [fx.Newton(), fx.Anderson(), fx.Halpern(), fx.Handover(fx.Halpern(), fx.Newton())],
    ids=lambda direction: type(direction).__name__,
)
def test_each_direction_solves_games(direction):
    A = np.random.default_rng(1).standard_normal((20, 12, 9))
    solve = lambda A: fx.solve(fx.problems.matrix_game(A), solver=fx.ProxFLEX(direction))
    solution = jax.lax.map(solve, A)
    assert np.all(solution.success)
    assert game_gaps(A, *solution.value).max() <= 1e-7


@pytest.mark.slow
def test_pivoting_does_not_cycle_on_large_games_with_ties():
    rng = np.random.default_rng(0)
    G = rng.standard_normal((500, 500))
    A = np.stack([np.sign(G), G * (rng.random(G.shape) < 0.02)])
    solve = lambda A: fx.solve(
        fx.problems.matrix_game(A), solver=fx.ProxFLEX(fx.Pivoting(), backtracks=0), max_steps=1
    )
    assert game_gaps(A, *jax.vmap(solve)(A).value).max() <= 1e-8
