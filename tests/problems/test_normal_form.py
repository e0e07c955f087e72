import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, softmax

import flexjax as fx
from flexjax.problems import normal_form

from ..helpers import close, f32, quiet_solve, solved


def utilities(U, x, y, z):
    U, x, y, z = (np.asarray(v, float) for v in (U, x, y, z))
    return [
        np.einsum("bijk,bj,bk->bi", U[:, 0], y, z),
        np.einsum("bijk,bi,bk->bj", U[:, 1], x, z),
        np.einsum("bijk,bi,bj->bk", U[:, 2], x, y),
    ]


def test_three_players_with_illegal_actions_in_float32():
    rng = np.random.default_rng(0)
    U, legal = rng.standard_normal((60, 3, 3, 3, 3)).astype(f32), rng.random((60, 3, 3)) < 0.85
    U[30:], legal[..., 0], legal[0, 1] = U[30:].round(), True, False
    is_met = np.einsum("bi,bj,bk->bijk", *legal.swapaxes(0, 1))[:, None]
    solve = lambda U, legal, t: fx.solve(normal_form(U, temperature=t, legal=legal))
    run = jax.jit(jax.vmap(solve, (0, 0, None)))
    for t in (0.1, 0.03, 0):
        solutions = jax.device_get(run(np.where(is_met, U, np.nan), legal, f32(t)))
        assert solutions.status[0] == fx.Status.NONFINITE and solutions.success[1:].all()
        strategies = [x[1:] for x in solutions.value]
        for x, u, mask in zip(
            strategies, utilities(U[1:], *strategies), legal[1:].swapaxes(0, 1), strict=True
        ):
            best = np.where(mask, u, -np.inf)
            assert not x[~mask].any() and x.min() >= 0
            close(x.sum(1), np.ones(59), 1e-5)
            if t:
                close(x, softmax(best / t, 1), 1e-3)
            else:
                close((x * u).sum(1), best.max(1), 1e-4)


@pytest.mark.slow
def test_players_whose_payoffs_differ_a_thousandfold():
    """The path then bends sharply where tiny probabilities wake up."""
    U = np.random.default_rng(0).standard_normal((100, 2, 5, 5))
    solve = lambda U: fx.solve(normal_form([1e3 * U[0], U[1]]))
    solutions = jax.device_get(jax.jit(jax.vmap(solve))(U))
    assert solutions.success.all()
    x, y = solutions.value
    for own, u in (
        (x, np.einsum("bij,bj->bi", U[:, 0], y)),
        (y, np.einsum("bij,bi->bj", U[:, 1], x)),
    ):
        close((own * u).sum(1), u.max(1), 1e-8)


def test_the_path_selects_the_risk_dominant_equilibrium():
    """In a 2 × 2 coordination game it does (Turocy 2005), here against the better payoff."""
    stag_hunt = np.array([[5.0, 0], [4, 3]])
    problem = normal_form([stag_hunt, stag_hunt.T])
    close(value := solved(problem), [0, 1, 0, 1])
    close(
        (fx.measures.game_value(problem, value), fx.measures.regret(problem, value)), [3, 3, 0, 0]
    )


@pytest.mark.slow
def test_three_players_agree_with_gambit():
    """The first probabilities, from pygambit 17's `logit_solve_lambda` and `logit_solve`."""
    U = np.reshape(
        [3, 0, 1, 4, 2, 5, 0, 1, 1, 4, 2, 0, 5, 0, 3, 2, 0, 2, 4, 1, 3, 1, 0, 5], (3, 2, 2, 2)
    )
    solve = jax.vmap(lambda t: fx.solve(normal_form(U, temperature=t)).value)
    gambit = [
        [0.32756375, 0.32546336, 1 / 3],
        [0.58460171, 0.38411046, 3 / 8],
        [0.35773466, 5.6896e-6, 0],
    ]
    close([x[:, 0] for x in solve(np.array([1, 0.1, 0]))], gambit)


@pytest.mark.slow
def test_derivatives_in_the_payoffs_and_the_temperature():
    def share(bonus, t):
        A = np.array([[0.0, 2], [1, 0]]) + bonus * np.array([[1.0, 1], [0, 0]])
        return fx.solve(normal_form([A, A.T], temperature=t)).value[0][0]

    exact = lambda bonus, t: brentq(lambda p: p - expit((bonus + 2 - 3 * p) / t), 0, 1, xtol=1e-15)
    slopes = [
        (exact(*np.add((0.1, 1), h)) - exact(*np.subtract((0.1, 1), h))) / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    close(jax.value_and_grad(share, (0, 1))(0.1, 1.0), (exact(0.1, 1), slopes), 1e-6)


def test_bad_input_names_its_cause():
    A = np.eye(2)
    with pytest.raises(ValueError, match="same 2 axes"):
        normal_form([A, np.eye(3)])
    with pytest.raises(ValueError, match="Player 1 has no legal action"):
        normal_form([A, A], legal=[[True, True], [False, False]])
    with pytest.raises(ValueError, match="not the numbers of actions"):
        fx.problems.matrix_game(A, legal=[[0, 2], [1, 1]])
    with pytest.raises(ValueError, match="`normal_form`"):
        fx.problems.matrix_game((A, A))
    with pytest.raises(ValueError, match="no `history`"):
        quiet_solve(normal_form([A, A]), history=True)
