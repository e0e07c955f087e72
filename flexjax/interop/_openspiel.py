"""Two-player zero-sum games from OpenSpiel (Lanctot and others 2019), and policies back to it.

OpenSpiel is the `openspiel` extra. Its first player maximises, and is x.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree

from .._problem import Problem
from .._solution import require_value
from .._util.inputs import default_dtype
from ..problems import matrix_game, sequence_form

_MOST_HISTORIES = 1_000_000
_PLAYOUTS = 40


def from_openspiel(game: Any) -> Problem:
    """A `matrix_game` if both players move once and at once, else a `sequence_form`.

    The game must have two players, a zero or constant sum, perfect recall, and at most a million
    histories. Any other raises a `ValueError` that says why. `measures.game_value` gives the first
    player's expected return.

    Args:
        game: An OpenSpiel game, or its name.
    """
    tree = _walk(_loaded(game))
    A = tree.payoffs.astype(default_dtype())
    if tree.is_matrix:
        return matrix_game(A.toarray()[1:, 1:], maximize=True)
    (E, e), (F, f) = (_flow(choices, n) for choices, n in zip(tree.choices, A.shape, strict=True))
    return sequence_form(A, E, e, F, f, maximize=True)


def to_openspiel(game: Any, value: PyTree) -> Any:
    """The `TabularPolicy` of both players. It is uniform where a player's own play never leads.

    If the players share an information-state string, every key starts with its player: `"0: "`.

    Args:
        game: What was given to `from_openspiel`.
        value: The value of that problem's solution.
    """
    require_value(value)
    game = _loaded(game)
    from open_spiel.python.policy import TabularPolicy  # pyright: ignore[reportMissingImports]

    from ._policy import PolicyByPlayer

    tree, plans = _walk(game), [np.asarray(plan, float) for plan in value]
    expected = [(size - tree.is_matrix,) for size in tree.payoffs.shape]
    if (shapes := [plan.shape for plan in plans]) != expected:
        raise ValueError(
            f"`value` must be a solution's value for this game, with shapes {expected}, but has "
            f"{shapes}."
        )
    if not all(np.isfinite(plan).all() for plan in plans):
        raise ValueError("`value` is not finite: look at the solution's `message`.")
    first, second = ({key for key, x in choices.items() if x.actions} for choices in tree.choices)
    is_shared = not first.isdisjoint(second)
    policy = (PolicyByPlayer if is_shared else TabularPolicy)(game)
    for player, (choices, plan) in enumerate(zip(tree.choices, plans, strict=True)):
        for information, choice in choices.items():
            key = f"{player}: {information}" if is_shared else information
            weights = np.maximum(plan[choice.sequences - tree.is_matrix], 0)
            if weights.sum() > 0 and key in policy.state_lookup:
                policy.policy_for_key(key)[choice.actions] = weights / weights.sum()
    return policy


class _Choice(NamedTuple):
    """An information set. Sequence 0 is the empty one."""

    parent: int
    actions: list[int]
    sequences: np.ndarray


class _Tree(NamedTuple):
    choices: list[dict[str, _Choice]]  # for each player
    payoffs: Any  # sparse: the first player's, weighted by chance, for each pair of sequences
    is_matrix: bool


def _loaded(game: Any) -> Any:
    try:
        import pyspiel  # pyright: ignore[reportMissingImports]
    except ImportError as error:
        raise ImportError("`flexjax.interop` needs OpenSpiel: `pip install open_spiel`.") from error
    spiel: Any = pyspiel
    game = spiel.load_game(game) if isinstance(game, str) else game
    if not isinstance(game, spiel.Game):
        raise TypeError(f"`game` must be an OpenSpiel game or its name, not {type(game).__name__}.")
    kind = game.get_type()
    if game.num_players() != 2:
        raise _refusal(game, f"it has {game.num_players()} player(s), not two")
    if kind.utility.name not in ("ZERO_SUM", "CONSTANT_SUM"):
        raise _refusal(game, "its sum is not constant. If it is one-shot, use `normal_form`")
    if kind.chance_mode.name == "SAMPLED_STOCHASTIC":
        raise _refusal(game, "it does not list its chance outcomes")
    if _estimated_size(game) > 5 * _MOST_HISTORIES:
        raise _too_large(game)
    if not kind.provides_information_state_string:
        raise _refusal(game, "it has no information states, so perfect recall cannot be told")
    return game


def _refusal(game: Any, reason: str) -> ValueError:
    return ValueError(f"{game} has no sequence form here: {reason}.")


def _too_large(game: Any) -> ValueError:
    return _refusal(game, f"it is too large to walk, with over {_MOST_HISTORIES:,} histories")


def _moves(state: Any) -> list[list[int]]:
    """For each player who moves. Joint actions can be too many to list, or have no numbers."""
    if state.is_simultaneous_node():
        return [state.legal_actions(player) or [0] for player in (0, 1)]
    if state.is_chance_node():
        return [[action for action, _ in state.chance_outcomes()]]
    return [state.legal_actions()]


def _estimated_size(game: Any) -> float:
    """From random playouts (Knuth 1975). The median errs on the small side."""
    rng, sizes = np.random.default_rng(0), []
    for _ in range(_PLAYOUTS):
        state, width, size = game.new_initial_state(), 1, 1
        while not state.is_terminal() and size <= 10 * _MOST_HISTORIES:
            moves = _moves(state)
            drawn = [actions[rng.integers(len(actions))] for actions in moves]
            if state.is_simultaneous_node():
                state.apply_actions(drawn)
            else:
                state.apply_action(*drawn)
            width *= math.prod(map(len, moves))
            size += width
        sizes.append(size)
    return float(np.median(sizes))


def _walk(game: Any) -> _Tree:
    choices: list[dict[str, _Choice]] = [{}, {}]
    counts, entries = [1, 1], []

    def options(state: Any, player: int, parent: int) -> Iterator[tuple[int, int]]:
        key, actions = state.information_state_string(player), state.legal_actions(player)
        if key not in choices[player]:
            choices[player][key] = _Choice(
                parent, actions, counts[player] + np.arange(len(actions))
            )
            counts[player] += len(actions)
        choice = choices[player][key]
        if (choice.parent, choice.actions) != (parent, actions):
            raise _refusal(game, f"it has imperfect recall, as player {player} forgets a move")
        return (
            zip(actions, choice.sequences.tolist(), strict=True) if actions else iter([(0, parent)])
        )

    root = game.new_initial_state()
    waiting, histories = [(root, 0, 0, 1.0)], 1
    while waiting:
        state, x, y, chance = waiting.pop()
        if state.is_terminal():
            entries.append((chance * state.returns()[0], x, y))
            continue
        # Children are counted before they are made, since one state can have millions.
        if (histories := histories + math.prod(map(len, _moves(state)))) > _MOST_HISTORIES:
            raise _too_large(game)
        if state.is_chance_node():
            waiting += [(state.child(a), x, y, chance * p) for a, p in state.chance_outcomes()]
        elif state.is_simultaneous_node():
            for (a, i), (b, j) in itertools.product(options(state, 0, x), options(state, 1, y)):
                child = state.clone()
                child.apply_actions([a, b])
                waiting.append((child, i, j, chance))
        elif state.current_player() == 0:
            waiting += [(state.child(a), i, y, chance) for a, i in options(state, 0, x)]
        else:
            waiting += [(state.child(b), x, j, chance) for b, j in options(state, 1, y)]
    values, rows, columns = zip(*entries, strict=True)
    payoffs = sp.csr_array((values, (rows, columns)), tuple(counts))
    payoffs.eliminate_zeros()
    return _Tree(
        choices, payoffs, root.is_simultaneous_node() and list(map(len, choices)) == [1, 1]
    )


def _flow(choices: dict[str, _Choice], size: int) -> tuple[Any, np.ndarray]:
    """The empty sequence has probability one, and each information set shares out its parent's."""
    entries = [(1.0, 0, 0)]
    for row, choice in enumerate((x for x in choices.values() if x.actions), start=1):
        entries += [(-1.0, row, choice.parent), *((1.0, row, k) for k in choice.sequences)]
    values, rows, columns = zip(*entries, strict=True)
    return sp.csr_array((values, (rows, columns)), (rows[-1] + 1, size)), np.eye(1, rows[-1] + 1)[0]
