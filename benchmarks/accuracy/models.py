"""CVXPY models and correlated equilibria, judged by two of CVXPY's solvers in float64.

The data move by t times a random direction, and the gradient is taken in t. So one central
difference checks the derivative in every parameter.
"""

import warnings
from functools import cache, partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from ..models import MODELS, Model
from .family import Family, Instance, Route, independently, probe, rounded
from .general_sum import normal, ties

STEP = 2e-4
FINER_STEPS = {"a square-root lasso with little noise": 4e-6}  # well below the noise


def instance_of(solve, values, rng, dtype, is_smooth=True, step=STEP):
    """`solve(values, solver, **options)` gives a vector. Clarabel checks SCS, which is finer."""
    values = [rounded(x, dtype) for x in values]
    moves = [rounded(0.3 * rng.standard_normal(x.shape), dtype) for x in values]
    moves = [
        d + d.T if x.ndim == 2 and np.array_equal(x, x.T) else d
        for x, d in zip(values, moves, strict=True)
    ]

    def at(t, solver=cp.SCS):
        options = dict(eps=1e-12, max_iters=20_000, warm_start=True) if solver == cp.SCS else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return solve([x + t * d for x, d in zip(values, moves, strict=True)], solver, **options)

    solution, rough = at(0), at(0, cp.CLARABEL)
    if solution is None or rough is None or abs(solution - rough).max() > 1e-3:
        return None
    data, gradient = dict(t=0.0), None
    for k, (value, move) in enumerate(zip(values, moves, strict=True)):
        data |= {f"value {k}": value, f"move {k}": move}
    near = [at(k * step) if is_smooth else None for k in (-2, -1, 1, 2)]
    if all(x is not None for x in near):
        f = np.array(near) @ probe(len(solution))
        wide, narrow = (f[3] - f[0]) / (4 * step), (f[2] - f[1]) / (2 * step)
        bend = (f[1] + f[2] - 2 * solution @ probe(len(solution))) / step
        is_stable = abs(wide - narrow) < 2e-6 and abs(bend) < 1e-2
        gradient = dict(t=np.array((4 * narrow - wide) / 3)) if is_stable else None
    return Instance(data, solution, gradient)


def moved(data):
    return [data[f"value {k}"] + data["t"] * data[f"move {k}"] for k in range(len(data) // 2)]


def flat(value):
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(value)])


def of_model(name):
    model = MODELS[name]
    build = cache(lambda: fx.interop.from_cvxpy(*model()[:3]))
    step = FINER_STEPS.get(name, STEP)
    draw = lambda rng, dtype: instance_of(model().solve, model().draw(rng), rng, dtype, step=step)
    route = Route(lambda data: build()(*moved(data)), flat, ("t",))
    return Family("from_cvxpy", name, independently(draw), route)


def gains(payoffs, coarse):
    """A row for each deviation, from the definition."""
    rows = []
    for player, table in enumerate(payoffs):
        own = np.indices(table.shape)[player]
        for played in range(table.shape[player]):
            gain = np.take(table, [played], player) - table
            named = [k for k in range(table.shape[player]) if k != played]
            rows += [gain] if coarse else [gain * (own == k) for k in named]
    return np.reshape(rows, (len(rows), -1))


@cache
def greatest_gini(rows, size):
    p, G = cp.Variable(size), cp.Parameter((rows, size))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p)), [p >= 0, cp.sum(p) == 1, G @ p <= 0])
    return Model(problem, [G], [p], None)


def draw_game(rng, dtype, shape, kind, coarse):
    def solve(values, solver, **options):
        G = gains(values[0], coarse)
        return greatest_gini(*G.shape).solve([G], solver, **options)

    return instance_of(solve, [kind(rng, (len(shape), *shape))], rng, dtype, kind is normal)


def state_game(coarse, data):
    return fx.problems.correlated(*moved(data), coarse=coarse)


GAME_ROUTES = {x: Route(partial(state_game, x), flat, ("t",)) for x in (False, True)}
GAMES = [((5, 5), False), ((3, 3, 3), False), ((2, 2, 3, 3), False), ((3, 3, 3), True)]
FAMILIES = [
    *map(of_model, MODELS),
    *(
        Family(
            "correlated",
            f"{len(shape)} players, {'coarse, ' * coarse}{name}",
            independently(draw_game, shape, kind, coarse),
            GAME_ROUTES[coarse],
        )
        for shape, coarse in GAMES
        for name, kind in (("random", normal), ("ties", ties))
    ),
]
