"""CVXPY layers beside cvxpylayers, and correlated equilibria beside OpenSpiel."""

import importlib.util
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .timing import Row, Run, clock, compiled, jitted_over_seeds

BATCH, GAMES, PEER_GAMES = 64, 1000, 50


def with_gradient(layer):
    def loss(values):
        z = jnp.concatenate([x.reshape(BATCH, -1) for x in layer(*values)], axis=1)
        return jnp.sum(z * np.cos(np.arange(z.shape[1]))), z

    return jax.grad(loss, has_aux=True)


def cvxpy_layers(options):
    """The error is the largest distance to SCS's solution at a tolerance of 1e-11."""
    from .models import MODELS

    warnings.simplefilter("ignore")
    for name, make in MODELS.items():
        if any(part in name for part in options.models):
            yield from one_model(name, make(), np.random.default_rng(options.seeds[0]))


def one_model(name, model, rng):
    from cvxpylayers.jax import CvxpyLayer

    drawn = [model.draw(rng) for _ in range(BATCH)]
    truth = np.array([model.solve(values, "SCS", eps=1e-11) for values in drawn])
    values = jax.device_put([np.array(x) for x in zip(*drawn, strict=True)])
    error = lambda result, *_: np.abs(result[1] - truth).max()
    build = fx.interop.from_cvxpy(*model[:3])
    ours = with_gradient(jax.vmap(lambda *values: fx.solve(build(*values)).value))
    mine = jitted_over_seeds("flexjax", ours, [(values,)], error)
    work = f"{name}, {BATCH} with gradient"

    # It calls diffcp on the host, which `jit` cannot trace.
    by_diffcp = with_gradient(CvxpyLayer(*model[:3], solver="DIFFCP", solver_args=dict(eps=1e-8)))
    result, seconds = clock(by_diffcp, values, budget=2)
    yield Row(work, mine, Run("cvxpylayers, diffcp", seconds, error(result)))
    if importlib.util.find_spec("moreau"):
        try:
            by_moreau = with_gradient(CvxpyLayer(*model[:3], solver="MOREAU"))
            yield Row(
                work, mine, jitted_over_seeds("cvxpylayers, Moreau", by_moreau, [(values,)], error)
            )
        except Exception as refusal:
            print(f"{name}: Moreau refuses it: {refusal!r:.200}")


def by_openspiel(peer, games):
    solve = lambda payoffs: peer(payoffs, [np.ones(5)] * 2, ignore_repeats=True)[0]
    solve(games[0])
    start = time.perf_counter()
    found = np.array(list(map(solve, games[:PEER_GAMES])))
    return found, (time.perf_counter() - start) * GAMES / PEER_GAMES


def correlated(options):
    """OpenSpiel's time is for fewer games, scaled up. The error is the distance between the two."""
    from open_spiel.python.algorithms import jpsro

    warnings.simplefilter("ignore")
    games = np.random.default_rng(options.seeds[0]).standard_normal((GAMES, 2, 5, 5))
    for coarse, peer in ((False, jpsro._mgce), (True, jpsro._mgcce)):
        solve = lambda payoffs: fx.solve(fx.problems.correlated(payoffs, coarse=coarse))  # noqa: B023
        program, compile_seconds = compiled(jax.vmap(solve), games)
        solution, seconds = clock(program, games)
        theirs, peer_seconds = by_openspiel(peer, games)
        error = np.abs(theirs - solution.value[:PEER_GAMES]).max()
        work = f"{GAMES:,} {'coarse ' * coarse}correlated equilibria, 5 × 5"
        print(f"{work}: {solution.success.sum()} solved, {np.sum(solution.steps == 1)} by pivots")
        yield Row(
            work, Run("flexjax", seconds, error, compile_seconds), Run("OpenSpiel", peer_seconds)
        )
