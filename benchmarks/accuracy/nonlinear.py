"""Problems on which a long step overshoots: F explodes, fades to zero, or has a pole.

The references are closed forms, or Newton's method and bisection in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, softmax, wrightomega

import flexjax as fx
from flexjax import prox as P

from .family import Family, Instance, Route, by_precision, independently, probe, rounded


def draw_exponential(rng, dtype):
    c = rounded(10 ** rng.uniform(-3, 5, 3), dtype)
    return Instance(dict(c=c, z0=np.zeros(3)), np.log(c), dict(c=probe(3) / c), 1, dict(c=c))


def draw_poisson(rng, dtype):
    """Mean counts from 3 to 1e5."""
    X = rounded(np.c_[np.ones(80), rng.standard_normal((80, 4))], dtype)
    w = np.r_[np.log(10) * rng.uniform(0.5, 5), rng.normal(0, 0.3, 4)]
    counts = rounded(rng.poisson(np.exp(X @ w)), dtype)
    for _ in range(20):
        hessian = X.T * np.exp(X @ w) @ X
        w = w - np.linalg.solve(hessian, X.T @ (np.exp(X @ w) - counts))
    gradient, data = X @ np.linalg.solve(hessian, probe(5)), dict(X=X, counts=counts, z0=0 * w)
    return Instance(data, w, dict(counts=gradient), 1, dict(counts=9 * counts.mean()))


def state_poisson(data):
    X, counts = data["X"], data["counts"]
    return fx.problems.composite(lambda w: jnp.mean(jnp.exp(X @ w) - counts * (X @ w)))


def draw_monopolist(rng, dtype, is_from_cost):
    """With a cost of 1 the best price is 2 + W(exp(quality − 2)), for Lambert's W."""
    quality = rounded(rng.uniform(1, 40, 1), dtype)
    markup = wrightomega(quality - 2).real
    start = 1 if is_from_cost else 2 + markup + rng.uniform(1, 10)
    data = dict(quality=quality, z0=start * np.ones(1))
    return Instance(data, 2 + markup, dict(quality=markup / (1 + markup)))


def state_monopolist(data):
    loss = lambda p: -jnp.sum((p - 1) * jax.nn.sigmoid(data["quality"] - p))
    return fx.problems.composite(loss, P.NonNegative())


def draw_oligopoly(rng, dtype):
    """Three firms, and twenty kinds of consumer who differ in taste and in how price matters."""
    costs, taste = rng.uniform(1, 3, 3), rng.normal(rng.uniform(2, 5, 3), 0.5, (20, 3))
    costs, taste, slope = (rounded(x, dtype) for x in (costs, taste, rng.lognormal(0.3, 0.2, 20)))
    prices = costs.copy()
    for _ in range(60):  # Each firm in turn plays its best response.
        for i in range(3):
            others = np.delete(np.exp(taste - np.outer(slope, prices)), i, 1).sum(1)
            appeal, before = taste[:, i] - np.log1p(others), prices[i]

            def marginal_profit(p, appeal=appeal, i=i):
                share = expit(appeal - slope * p)
                return share @ (1 - (p - costs[i]) * slope * (1 - share))

            prices[i] = brentq(marginal_profit, costs[i], costs[i] + 20, xtol=1e-13)
    data = dict(costs=costs, taste=taste, slope=slope, z0=3 * costs)
    return Instance(data, prices) if abs(prices[2] - before) < 1e-10 else None


def state_oligopoly(data):
    def losses(prices):
        utility = jnp.pad(data["taste"] - jnp.outer(data["slope"], prices), ((0, 0), (0, 1)))
        return (data["costs"] - prices) * jax.nn.softmax(utility)[:, :3].mean(0)

    return fx.problems.nash(losses, P.NonNegative())


def draw_pole(rng, dtype):
    t = rounded(rng.uniform(-1, 1, 4), dtype)
    z = np.exp(-3 * t)
    return Instance(dict(t=t, z0=np.ones(4)), z, dict(t=-3 * probe(4)), z)


def draw_no_root(rng, dtype):
    data = dict(c=rng.uniform(0.5, 2, 1), z0=rng.uniform(-1, 2, 2))
    return Instance(data, status=fx.Status.DIVERGED)


def state_no_root(data):
    return fx.Problem(lambda z: jnp.concatenate([jnp.exp(z[:1]), z[1:] - data["c"]]))


def draw_hinge(rng, dtype):
    """The loss is zero on a whole box, so any point of that is right."""
    lower, start = rng.uniform(-2, 0, 3), rng.choice([-1, 1], 3) * 10 ** rng.uniform(0.5, 2, 3)
    outside = lambda z: np.maximum(lower - z, z - lower - 2).max()
    return Instance(dict(lower=lower, z0=start), other_error=outside)


def state_hinge(data):
    outside = lambda z: jax.nn.relu(data["lower"] - z) + jax.nn.relu(z - data["lower"] - 2)
    return fx.problems.composite(lambda z: jnp.sum(outside(z) ** 2))


def draw_softmax(rng, dtype):
    logits = rounded(by_precision(dtype, 10, 25) * np.r_[0, 1, rng.random(3)], dtype)
    p = softmax(logits)
    gradient = p * (probe(5) - probe(5) @ p)
    return Instance(dict(logits=logits, z0=np.full(5, 0.2)), p, dict(logits=gradient))


def state_softmax(data):
    return fx.problems.composite(lambda p: p @ (jnp.log(p) - data["logits"]), P.Simplex())


def _family(name, draw, state, *differentiated, given=()):
    route = Route(state, jnp.ravel, differentiated)
    return Family("long steps", name, independently(draw, *given), route)


state_exponential = lambda data: fx.Problem(lambda z: jnp.exp(z) - data["c"])
state_pole = lambda data: fx.Problem(lambda z: jnp.exp(3 * data["t"]) - 1 / z)
FAMILIES = [
    _family("exponentials", draw_exponential, state_exponential, "c"),
    _family("Poisson regression", draw_poisson, state_poisson, "counts"),
    _family("a price from its cost", draw_monopolist, state_monopolist, "quality", given=[True]),
    _family("a price from too high", draw_monopolist, state_monopolist, "quality", given=[False]),
    _family("three firms with mixed logit demand", draw_oligopoly, state_oligopoly),
    _family("poles", draw_pole, state_pole, "t"),
    _family("no root", draw_no_root, state_no_root),
    _family("a squared hinge", draw_hinge, state_hinge),
    _family("the softmax by its entropy", draw_softmax, state_softmax, "logits"),
]
