"""Zero-sum games against HiGHS and MPAX, all to a duality gap of 1e-7."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import flexjax as fx

from .timing import Row, Run, clock, geometric_mean, jitted_over_seeds, over_seeds

GAP = 1e-7
MPAX_SETTINGS = [
    dict(method="r2HPDHG"),
    dict(method="r2HPDHG", l_inf_ruiz_iterations=0),
    dict(method="r2HPDHG", termination_evaluation_frequency=32),
    dict(method="raPDHG"),
    dict(method="raPDHG", termination_evaluation_frequency=32),
]


def worst_gap(strategies, A):
    """Over a batch, in NumPy, after putting each strategy exactly on its simplex."""
    x, y = (np.maximum(np.asarray(s), 0) for s in strategies)
    x, y, A = x / x.sum(1, keepdims=True), y / y.sum(1, keepdims=True), np.asarray(A)
    return np.max(np.einsum("bi,bij->bj", x, A).max(1) - np.einsum("bij,bj->bi", A, y).min(1))


def ours(A):
    return fx.solve(fx.problems.matrix_game(A)).value


def highs(games, method, presolve):
    """The smallest LP for a game: max Σu subject to Aᵀu ≤ 1, with A made positive."""
    results = []
    for A in games:
        m, n = A.shape
        options = dict(method=method, options=dict(presolve=presolve))
        results.append(linprog(-np.ones(m), (A - A.min() + 1).T, np.ones(n), **options))
    return [r.x for r in results], [-r.ineqlin.marginals for r in results]


def mpax(A, tolerance, method="r2HPDHG", **settings):
    """Min v subject to v ≥ Aᵀx and x on the simplex. MPAX is slower on the LP of `highs`."""
    import mpax

    m, n = A.shape
    last = jnp.zeros(m + 1).at[m].set(1)
    G = jnp.concatenate([-A.T, jnp.ones((n, 1))], axis=1)
    bounds = jnp.where(last > 0, -jnp.inf, 0), jnp.full(m + 1, jnp.inf)
    lp = mpax.create_lp(
        last, 1 - last[None], jnp.ones(1), G, jnp.zeros(n), *bounds, use_sparse_matrix=False
    )
    settings |= dict(eps_abs=tolerance, eps_rel=tolerance, infeasibility_detection=False)
    result = getattr(mpax, method)(iteration_limit=10**6, **settings).optimize(lp)
    return result.primal_solution[:m], result.dual_solution[1:]


def best_highs(instances):
    """A pilot on a few games picks the fastest settings."""
    settings = list(itertools.product(("highs-ds", "highs-ipm"), (False, True)))
    pilot = lambda s: clock(highs, instances[0][0][:16], *s, budget=0.1)[1]
    # They take turns, so that a slow spell of the machine does not rule one out.
    method, presolve = min(settings * 3, key=pilot)
    solve = lambda games: highs(games, method, presolve)
    return over_seeds(f"HiGHS ({method[6:]})", solve, instances, worst_gap)


def best_mpax(instances):
    """A pilot picks the settings and the schedule. Then the loosest tolerance that suffices."""
    few = [(instances[0][0][:64],)]
    in_turn = lambda solve: partial(jax.lax.map, solve)

    def run(schedule, settings, tolerance=3e-8, instances=few):
        solve = schedule(partial(mpax, tolerance=tolerance, **settings))
        return jitted_over_seeds(f"MPAX ({settings['method']})", solve, instances, worst_gap)

    settings = min(MPAX_SETTINGS, key=lambda settings: run(in_turn, settings).seconds)
    schedule = in_turn
    if len(few[0][0]) > 1:
        schedule = min(in_turn, jax.vmap, key=lambda schedule: run(schedule, settings).seconds)
    for tolerance in (3e-8, 1e-8, 1e-9):
        result = run(schedule, settings, tolerance, instances)
        if result.error <= GAP:
            break
    return result


def contest(count, n, seeds, skew=False):
    draws = [np.random.default_rng(seed).standard_normal((count, n, n)) for seed in seeds]
    instances = [(A - A.transpose(0, 2, 1) if skew else A,) for A in draws]
    mine = jitted_over_seeds("flexjax", jax.vmap(ours), instances, worst_gap)
    return mine, best_highs(instances), best_mpax(instances)


def batches(options):
    mine, by_highs, by_mpax = contest(1024, 10, options.seeds)
    yield Row("1,024 games, 10 × 10", mine, by_highs, "≥ 30")
    yield Row("1,024 games, 10 × 10", mine, by_mpax, "≥ 15")
    mine, *peers = contest(64, 50, options.seeds)
    for peer in peers:
        yield Row("64 games, 50 × 50", mine, peer, "≥ 5")


def single(options):
    pairs = []
    for n, skew in itertools.product((250, 500), (True, False)):
        mine, *peers = contest(1, n, options.seeds, skew)
        pairs.append((mine, min(peers, key=lambda run: run.seconds)))
        yield Row(f"one {'skew' if skew else 'general'} game, {n} × {n}", *pairs[-1])
    means = [
        Run(name, geometric_mean([run.seconds for run in runs]), max(run.error for run in runs))
        for name, runs in zip(("flexjax", "the better peer"), zip(*pairs, strict=True), strict=True)
    ]
    yield Row("those four, geometric mean", *means, "≥ 2")
