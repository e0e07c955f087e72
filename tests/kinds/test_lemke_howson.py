import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax.problems import normal_form

from ..helpers import TOL, both_dtypes, close, f32, quiet_solve

# The game of von Stengel (2007), "Equilibrium computation for two-player games", example 3.3.
EXAMPLE = np.array([[[3, 3], [2, 5], [0, 6]], [[3, 2], [2, 6], [3, 1]]], float)
PURE, MIXED = [1, 0, 0, 1, 0], [0, 1 / 3, 2 / 3, 1 / 3, 2 / 3]


@jax.jit
def by_pivots(payoffs, label, legal=None):
    return fx.solve(normal_form(payoffs, legal=legal), solver=fx.LemkeHowson(label))


def regrets(games, x, y, legal=(True, True)):
    games, x, y = (np.asarray(v, float) for v in (games, x, y))
    utilities = np.einsum("bij,bj->bi", games[:, 0], y), np.einsum("bij,bi->bj", games[:, 1], x)
    triples = zip(utilities, (x, y), legal, strict=True)
    return np.max([np.where(ok, u, -np.inf).max(1) - (u * p).sum(1) for u, p, ok in triples], 0)


@both_dtypes
def test_each_label_starts_its_own_path(dtype):
    solution = jax.vmap(by_pivots, (None, 0))(EXAMPLE.astype(dtype), np.arange(6))
    close(jnp.concatenate(solution.value, 1)[:5], [PURE, MIXED, PURE, PURE, MIXED], TOL[dtype])
    assert solution.status.tolist() == [0] * 5 + [fx.Status.NONFINITE]


@pytest.mark.parametrize("in_lanes", [False, True])
def test_games_with_ties_illegal_actions_and_uneven_units(in_lanes, request):
    if in_lanes:
        request.getfixturevalue("accelerator_schedule")
    rng, count = np.random.default_rng(0), 300
    games, units = rng.integers(0, 3, (count, 2, 5, 7)), np.array([1e-3, 1e3])[:, None, None]
    legal = [(rng.random((count, n)) < 0.8) | (np.arange(n) == 2) for n in (5, 7)]
    solution = jax.vmap(by_pivots)(f32((games + 8) * units), rng.integers(12, size=count), legal)
    assert solution.success.all() and regrets(games, *solution.value, legal).max() < 1e-5
    assert not any(np.asarray(x)[~ok].any() for x, ok in zip(solution.value, legal, strict=True))


def test_the_derivative_on_the_support():
    """With the support's matrix S, y is proportional to S⁻¹1."""

    def on_support(payoffs):
        y = jnp.linalg.solve(payoffs[0, 1:], jnp.ones(2))
        return y / y.sum()

    found = jax.jacrev(lambda payoffs: by_pivots(payoffs, 1).value[1])(f32(EXAMPLE))
    close(found, jax.jacrev(on_support)(EXAMPLE), 1e-5)


def test_the_default_falls_back_on_it_where_the_logit_path_is_lost():
    """These payoffs span six orders of magnitude. The path alone solves about 165 of the games."""
    rng, shape = np.random.default_rng(0), (200, 2, 5, 5)
    games = f32(rng.standard_normal(shape) * 10 ** rng.uniform(0, 6, shape))
    solution = jax.vmap(lambda payoffs: fx.solve(normal_form(payoffs)))(games)
    missed = regrets(games, *solution.value) / np.abs(games).max((1, 2, 3))
    assert solution.success.sum() >= 185 and missed[solution.success].max() < 1e-5


def test_a_walk_that_is_cut_short_gives_a_feasible_profile():
    solution = quiet_solve(normal_form(EXAMPLE), solver=fx.LemkeHowson(1), max_steps=1)
    assert solution.status == fx.Status.MAX_STEPS
    close([x.sum() for x in solution.value], [1, 1])


def test_what_it_cannot_take():
    for problem in (
        normal_form(np.ones((3, 2, 2, 2))),
        normal_form(EXAMPLE, temperature=0.1),
        fx.problems.matrix_game(EXAMPLE[0]),
    ):
        with pytest.raises(ValueError, match="two players, at a temperature of 0"):
            fx.solve(problem, solver=fx.LemkeHowson())
    with pytest.raises(ValueError, match="from 0 to 4"):
        fx.solve(normal_form(EXAMPLE), solver=fx.LemkeHowson(5))
    with pytest.raises(TypeError, match="whole number"):
        fx.solve(normal_form(EXAMPLE), solver=fx.LemkeHowson(1.0))
