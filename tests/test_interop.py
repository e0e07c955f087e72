import numpy as np
import pytest

import flexjax as fx

from .helpers import close, solved

pyspiel = pytest.importorskip("pyspiel")
exploitability = pytest.importorskip("open_spiel.python.algorithms.exploitability")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kuhn_poker", -1 / 18),
        pytest.param("leduc_poker", -0.0856064, marks=pytest.mark.slow),
        pytest.param("liars_dice(dice_sides=4)", 1 / 16, marks=pytest.mark.slow),
    ],
)
def test_openspiel_finds_our_policy_unexploitable(name, value):
    game = pyspiel.load_game(name)
    problem = fx.interop.from_openspiel(game)
    x, y = solved(problem)
    close(fx.measures.game_value(problem, (x, y)), value, 1e-6)
    assert exploitability.exploitability(game, fx.interop.to_openspiel(game, (x, y))) < 1e-6


def test_a_matrix_game():
    A = np.array([[2.0, -1], [-1, 1]])
    game = pyspiel.create_matrix_game(A, -A)
    policy = fx.interop.to_openspiel(game, solved(fx.interop.from_openspiel(game)))
    close(policy.action_probability_array, [0.4, 0.6, 0.4, 0.6])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("matrix_pd", "`normal_form`"),
        ("kuhn_poker(players=3)", "3 player"),
        ("chess", "too large"),
        ("liars_dice_ir(dice_sides=3)", "imperfect recall"),
    ],
)
def test_a_game_out_of_reach_is_refused(name, reason):
    with pytest.raises(ValueError, match=reason):
        fx.interop.from_openspiel(name)
