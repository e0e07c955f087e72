"""General-sum games. They have many equilibria, so an answer is judged by its regret."""

import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import flexjax as fx

from .family import Family, Instance, Route, independently, probe, rounded
from .zero_sum import REGRET_WEIGHT

ACTIONS = {2: 8, 3: 4}  # for each number of players
# A gradient is judged only if each action's probability or loss exceeds this, and the condition
# number of the support's equations is below its inverse.
STRICT = 1e-3


def normal(rng, shape):
    return rng.standard_normal(shape)


def ties(rng, shape):
    return rng.integers(-1, 2, shape)


def symmetric(rng, shape):
    """Each player has the same payoffs, which do not depend on the order of the others."""
    table, players = rng.standard_normal(shape[1:]), shape[0]
    table = sum(table.transpose(0, *order) for order in itertools.permutations(range(1, players)))
    return np.array([table.swapaxes(0, player) for player in range(players)])


def expected(table, strategies, kept):
    """The table's mean over the actions of all players but those `kept`."""
    others = [x for i, p in enumerate(strategies) if i not in kept for x in (p, [i])]
    return np.einsum(table, range(table.ndim), *others, kept)


def action_values(payoffs, strategies):
    return np.array([expected(table, strategies, [i]) for i, table in enumerate(payoffs)])


def regret(payoffs, z):
    strategies = z.reshape(len(payoffs), -1)
    values = action_values(payoffs, strategies)
    gain = (values.max(1) - (values * strategies).sum(1)).max() / abs(payoffs).max()
    return max(REGRET_WEIGHT * gain, -z.min(), abs(strategies.sum(1) - 1).max())


def support_jacobian(payoffs, strategies):
    """Of each action's value less its player's level, and of each strategy's sum."""
    players, actions = strategies.shape
    zero, sums = np.zeros((actions, actions)), block_diag(*np.ones((players, actions, 1)))
    slope = lambda i, j: zero if i == j else expected(payoffs[i], strategies, [i, j])
    slopes = np.block([[slope(i, j) for j in range(players)] for i in range(players)])
    return np.block([[slopes, -sums], [sums.T, np.zeros((players, players))]])


def gradient_at(payoffs, z):
    """At the equilibrium that Newton's method finds on the support of z, if it is regular."""
    players, is_used = len(payoffs), z > STRICT
    free, point = np.r_[is_used, np.ones(players, bool)], np.r_[z * is_used, np.zeros(players)]
    for _ in range(6):
        strategies, levels = point[:-players].reshape(players, -1), point[-players:]
        losses = (levels[:, None] - action_values(payoffs, strategies)).ravel()
        errors = np.r_[-losses, strategies.sum(1) - 1][free]
        J = support_jacobian(payoffs, strategies)[np.ix_(free, free)]
        if np.linalg.svd(J, compute_uv=False)[-1] < STRICT * np.linalg.norm(J, 2):
            return None
        point[free] -= np.linalg.solve(J, errors)
    if abs(errors).max() > 1e-12 or np.where(is_used, strategies.ravel(), losses).min() < STRICT:
        return None
    adjoint, gradient = np.zeros(len(point)), []
    adjoint[free] = np.linalg.solve(J.T, np.r_[probe(len(z)), np.zeros(players)][free])
    for i, own in enumerate(adjoint[:-players].reshape(players, -1)):
        factors = np.ix_(*strategies[:i], own, *strategies[i + 1 :])
        gradient.append(-np.prod(np.broadcast_arrays(*factors), 0))
    return dict(payoffs=np.array(gradient))


def draw(rng, dtype, players, kind):
    payoffs = rounded(kind(rng, (players, *[ACTIONS[players]] * players)), dtype)
    judges = dict(other_error=partial(regret, payoffs), gradient_at=partial(gradient_at, payoffs))
    return Instance(dict(payoffs=payoffs), **judges)


KINDS = {"random": normal, "ties": ties, "symmetric": symmetric}
ROUTE = Route(lambda data: fx.problems.normal_form(data["payoffs"]), jnp.concatenate, ("payoffs",))
FAMILIES = [
    Family("general sum", f"{players} players, {name}", independently(draw, players, kind), ROUTE)
    for players in ACTIONS
    for name, kind in KINDS.items()
]
FAMILIES += [x.under(fx.LemkeHowson()) for x in FAMILIES if x.name.startswith("2 players")]
