"""General-sum games: the share solved, and the time beside Gambit, Nashpy and QuantEcon."""

import importlib.util
import warnings

import jax
import numpy as np

import flexjax as fx

from .timing import Row, Run, clock, compiled

COUNT, PEER_COUNT = 500, 100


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


def quantecon(U):
    from quantecon import game_theory

    return game_theory.lemke_howson(game_theory.NormalFormGame(np.moveaxis(U, 0, -1)))


def by_peer(name, solve, games):
    """The time for `COUNT` games, from fewer; and the profiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(games[0])
        profiles, seconds = clock(lambda: list(map(solve, games)), budget=3)
    seconds *= COUNT / len(games)
    uniform = [np.full(n, 1 / n) for n in games.shape[2:]]
    profiles = [uniform if p is None else p for p in profiles]
    return Run(name, seconds, np.median(regrets(games, profiles))), profiles


def by_pivots(games):
    solve = lambda U: fx.solve(fx.problems.normal_form(U), solver=fx.LemkeHowson()).value
    program, compile_seconds = compiled(jax.vmap(solve), games)
    value, seconds = jax.device_get(clock(program, jax.device_put(games)))
    return Run(
        "flexjax", seconds, np.median(regrets(games, zip(*value, strict=True))), compile_seconds
    )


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
        mine, few = Run("flexjax", seconds, np.median(found), compile_seconds), games[:PEER_COUNT]
        if importlib.util.find_spec("pygambit"):
            peer, theirs = by_peer("Gambit", gambit, few)
            pairs = zip(theirs, profiles, strict=False)
            same = sum(np.abs(np.concatenate(a) - np.concatenate(b)).max() < 1e-4 for a, b in pairs)
            print(f"Gambit finds the same equilibrium in {same} of {PEER_COUNT}")
            yield Row(work, mine, peer)
        if len(shape) == 2:
            work, mine = f"{work}, by `LemkeHowson`", by_pivots(games)
            yield Row(work, mine, by_peer("QuantEcon", quantecon, few)[0])
        if shape == (5, 5):  # On some larger games it does not finish.
            yield Row(work, mine, by_peer("Nashpy", nashpy, few)[0])
