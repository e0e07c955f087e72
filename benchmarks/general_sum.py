"""General-sum games: the share solved, and the time beside Gambit, Nashpy and QuantEcon."""

import importlib.util
import warnings
from functools import cache

import jax
import numpy as np

import flexjax as fx

from .timing import Row, Run, clock, compiled, compiled_by_numba, jitted_over_seeds, over_seeds

COUNT, PEER_COUNT = 500, 100
REGRET = 1e-8


def regrets(games, strategies):
    def regret(U, profile, player):
        table = np.moveaxis(U[player], player, 0)
        for other in reversed([x for k, x in enumerate(profile) if k != player]):
            table = table @ other
        return table.max() - table @ profile[player]

    pairs = zip(np.float64(games), strategies, strict=True)
    return np.array([max(regret(U, p, k) for k in range(len(U))) for U, p in pairs])


def gambit(U):
    import pygambit

    result = pygambit.nash.logit_solve(pygambit.StrategicGame.from_arrays(*U), maxregret=1e-9)
    if result.equilibrium is None:
        return None
    profile = result.equilibrium
    return [np.array(list(dict(profile[player]).values())) for player in profile.game.players]


def nashpy(U):
    import nashpy

    return nashpy.Game(*U).lemke_howson(0)


@cache
def quantecon():
    """The compiled core of its `lemke_howson` in a compiled loop, with no object for each game."""
    module = importlib.import_module("quantecon.game_theory.lemke_howson")
    pivot, read = module._lemke_howson_capping, module._get_mixed_actions

    def solve(games):
        count, _, m, n = games.shape
        x, y = np.empty((count, m)), np.empty((count, n))
        tableaux = np.empty((n, m + n + 1)), np.empty((m, m + n + 1))
        bases = np.empty(n, np.int64), np.empty(m, np.int64)
        for k in range(count):
            payoffs = games[k, 0], np.ascontiguousarray(games[k, 1].T)
            pivot(payoffs, tableaux, bases, 0, 10**6, 10**6)
            x[k], y[k] = read(tableaux, bases)
        return x, y

    return compiled_by_numba(solve, np.random.default_rng(0).random((1, 2, 2, 2)))


def by_peer(name, solve, games):
    """The time for `COUNT` games, from fewer; and the profiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        profiles, seconds = clock(lambda: list(map(solve, games)), budget=1)
    seconds *= COUNT / len(games)
    uniform = [np.full(n, 1 / n) for n in games.shape[2:]]
    gave_up = any(p is None for p in profiles)
    profiles = [uniform if p is None else p for p in profiles]
    return Run(name, seconds, regrets(games, profiles), gave_up=gave_up), profiles


def by_pivots(games):
    solve = lambda U: fx.solve(fx.problems.normal_form(U), solver=fx.LemkeHowson()).value
    return jitted_over_seeds("flexjax", jax.vmap(solve), [(games,)], regrets_of_batch)


def regrets_of_batch(strategies, games):
    return regrets(games, zip(*jax.device_get(strategies), strict=True))


def general_sum(options):
    solve = jax.vmap(lambda U: fx.solve(fx.problems.normal_form(U)))
    for shape in ((5, 5), (10, 10), (4, 4, 4)):
        games = np.random.default_rng(options.seeds[0]).standard_normal((COUNT, len(shape), *shape))
        work = f"{COUNT} general-sum games, {' × '.join(map(str, shape))}"
        for dtype, limit in ((np.float32, 1e-4), (np.float64, 1e-8)):
            program, compile_seconds = compiled(solve, games.astype(dtype))
            solutions, seconds = jax.device_get(clock(program, games.astype(dtype)))
            profiles = list(zip(*solutions.value, strict=True))
            found = regrets(games.astype(dtype), profiles)
            solved, false = (np.sum(solutions.success & x) for x in (found <= limit, found > limit))
            print(f"{work}, {dtype.__name__}: {solved} solved, {false} false successes")
        few, gave_up = games[:PEER_COUNT], not solutions.success.all()
        mine = Run("flexjax", seconds, found, compile_seconds, gave_up)
        if importlib.util.find_spec("pygambit"):
            peer, theirs = by_peer("Gambit", gambit, few)
            pairs = zip(theirs, profiles, strict=False)
            same = sum(np.abs(np.concatenate(a) - np.concatenate(b)).max() < 1e-4 for a, b in pairs)
            print(f"Gambit finds the same equilibrium in {same} of {PEER_COUNT}")
            yield Row(work, mine, peer, REGRET)
        if len(shape) == 2:
            work, mine = f"{work}, by `LemkeHowson`", by_pivots(games)
            by_numba, compile_seconds = quantecon()
            peer = over_seeds("QuantEcon", by_numba, [(games,)], regrets_of_batch, compile_seconds)
            yield Row(work, mine, peer, REGRET)
        if shape == (5, 5):  # On some larger games it does not finish.
            yield Row(work, mine, by_peer("Nashpy", nashpy, few)[0], REGRET)
