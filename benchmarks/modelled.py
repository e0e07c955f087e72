"""CVXPY layers beside cvxpylayers, and correlated equilibria beside OpenSpiel."""

import importlib.util
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .timing import Row, Run, clock, compiled, fastest, jitted_over_seeds, loosest

BATCH, GAMES, PEER_GAMES = 64, 1000, 50
ACCURACY = 1e-4


def with_gradient(layer):
    def loss(values):
        z = jnp.concatenate([x.reshape(BATCH, -1) for x in layer(*values)], axis=1)
        return jnp.sum(z * np.cos(np.arange(z.shape[1]))), z

    return jax.grad(loss, has_aux=True)


def cvxpy_layers(options):
    """The error is the distance to SCS's solution at a tolerance of 1e-11."""
    import cvxpy

    from .models import MODELS, TIMED

    if cvxpy.__version__ != "1.9.2":
        # Later versions move some cones to a field that cvxpylayers 1.2.0 does not read.
        raise RuntimeError("Moreau needs CVXPY 1.9.2 here. Install the `benchmarks` extra.")
    warnings.simplefilter("ignore")
    for name in TIMED:
        make = MODELS[name]
        if any(part in name for part in options.models):
            yield from one_model(name, make(), np.random.default_rng(options.seeds[0]))


def one_model(name, model, rng):
    from cvxpylayers.jax import CvxpyLayer

    drawn = [model.draw(rng) for _ in range(BATCH)]
    truth = np.array([model.solve(values, "SCS", eps=1e-11) for values in drawn])
    values = jax.device_put([np.array(x) for x in zip(*drawn, strict=True)])
    error = lambda result, *_: np.abs(result[1] - truth).max(1)
    build = fx.interop.from_cvxpy(*model[:3])
    ours = with_gradient(jax.vmap(lambda *values: fx.solve(build(*values)).value))
    mine = jitted_over_seeds("flexjax", ours, [(values,)], error)
    work = f"{name}, {BATCH} with gradient"

    def by_diffcp(eps, threads):
        settings = dict(eps=eps, n_jobs_forward=threads, n_jobs_backward=threads)
        # It calls diffcp on the host, which `jit` cannot trace.
        layer = with_gradient(CvxpyLayer(*model[:3], solver="DIFFCP", solver_args=settings))
        result, seconds = clock(layer, values)
        return Run("cvxpylayers, diffcp", seconds, error(result))

    def by_moreau(tolerance):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        layer = CvxpyLayer(*model[:3], solver="MOREAU", solver_args=dict(ipm_settings=settings))
        return jitted_over_seeds("cvxpylayers, Moreau", with_gradient(layer), [(values,)], error)

    ladder = lambda threads: (by_diffcp(eps, threads) for eps in (1e-6, 1e-8))
    runs = [loosest(ladder(threads), ACCURACY) for threads in (1, -1)]
    yield Row(work, mine, fastest(runs, ACCURACY), ACCURACY)
    if importlib.util.find_spec("moreau"):
        try:
            peer = loosest(map(by_moreau, (1e-8, 1e-10)), ACCURACY)
        except Exception as refusal:
            print(f"{name}: Moreau refuses it: {refusal!r:.200}")
        else:
            yield Row(work, mine, peer, ACCURACY)


def by_openspiel(peer, games):
    solve = lambda payoffs: peer(payoffs, [np.ones(5)] * 2, ignore_repeats=True)[0]
    found, seconds = clock(lambda: np.array(list(map(solve, games))))
    return found, seconds * GAMES / len(games)


def least_squares_equilibrium(payoffs, coarse):
    """The joint distribution of greatest Gini impurity, from its definition, by Clarabel."""
    import cvxpy as cp

    joint = cp.Variable(payoffs.shape[1:], nonneg=True)
    rows = [cp.sum(joint) == 1]
    for U, told in ((payoffs[0], joint), (payoffs[1].T, joint.T)):
        gains = told @ U.T - cp.sum(cp.multiply(told, U), axis=1, keepdims=True)
        rows.append((cp.sum(gains, axis=0) if coarse else gains) <= 0)
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    cp.Problem(cp.Minimize(cp.sum_squares(joint)), rows).solve(cp.CLARABEL, **tolerances)
    return joint.value


def correlated(options):
    """OpenSpiel's time is for fewer games, scaled up. The error is the distance to Clarabel's."""
    import cvxopt  # noqa: F401  Without it, OpenSpiel falls back on a slower solver in silence.
    from open_spiel.python.algorithms import jpsro

    warnings.simplefilter("ignore")
    games = np.random.default_rng(options.seeds[0]).standard_normal((GAMES, 2, 5, 5))
    for coarse, peer in ((False, jpsro._mgce), (True, jpsro._mgcce)):
        solve = lambda payoffs: fx.solve(fx.problems.correlated(payoffs, coarse=coarse))  # noqa: B023
        program, compile_seconds = compiled(jax.vmap(solve), games)
        solution, seconds = clock(program, games)
        theirs, peer_seconds = by_openspiel(peer, games[:PEER_GAMES])
        truth = np.array([least_squares_equilibrium(x, coarse) for x in games[:PEER_GAMES]])
        errors = [np.abs(x[:PEER_GAMES] - truth).max((1, 2)) for x in (solution.value, theirs)]
        work = f"{GAMES:,} {'coarse ' * coarse}correlated equilibria, 5 × 5"
        print(f"{work}: {solution.success.sum()} solved, {np.sum(solution.steps == 1)} by pivots")
        mine = Run("flexjax", seconds, errors[0], compile_seconds)
        yield Row(work, mine, Run("OpenSpiel", peer_seconds, errors[1]), ACCURACY)
