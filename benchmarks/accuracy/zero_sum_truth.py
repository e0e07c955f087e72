"""Equilibria of min over x, max over y, of xᵀAy, and their gradients in A.

Both references give the strategies as one vector, and the gradient of its product with the probe,
or None for a gradient that is not stable. They give None alone if they cannot verify their answer.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog
from scipy.special import entr, logsumexp

from . import exact
from .family import probe

# An exact game's gradient is judged only if each action's probability, or its loss beside the
# payoffs that it meets, exceeds this.
STRICT = 1e-3


def regret(A, temperature, z):
    """What both players together could gain by deviating."""
    x, y = (p.clip(min=0) / p.clip(min=0).sum() for p in np.split(z, [len(A)]))
    if temperature == 0:
        return (x @ A).max() - (A @ y).min()
    best = logsumexp(x @ A / temperature) + logsumexp(-A @ y / temperature)
    return temperature * (best - entr(x).sum() - entr(y).sum())


def _operator(A):
    """The matrix of F, and the columns that sum each player's strategy."""
    m, n = A.shape
    M = np.block([[np.zeros((m, m)), A], [-A.T, np.zeros((n, n))]])
    return M, block_diag(np.ones((m, 1)), np.ones((n, 1)))


def _gradient(A, z, adjoint):
    m = len(A)
    return np.outer(z[:m], adjoint[m : len(z)]) - np.outer(adjoint[:m], z[m:])


def _guess(A):
    m, n = A.shape
    rows = np.c_[A.T, -np.ones(n)], np.zeros(n), [np.r_[np.ones(m), 0]], [1]
    found = linprog(np.r_[np.zeros(m), 1], *rows, [(0, None)] * m + [(None, None)])
    return np.r_[found.x[:m], -found.ineqlin.marginals] if found.success else np.ones(m + n)


def exact_equilibrium(A):
    (M, sums), size = _operator(A), sum(A.shape)
    K, c = np.block([[M, sums], [-sums.T, np.zeros((2, 2))]]), np.r_[np.zeros(size), 1, 1]
    bounds = np.r_[np.zeros(size), -np.inf, -np.inf], np.full(size + 2, np.inf)
    guess, weights = np.r_[_guess(A), 0, 0], np.r_[probe(size), 0, 0]
    found = exact.solve(K, c, *bounds, guess, weights, most_pivots=10)
    if found is None:
        return None
    z, terms = found.w[:size], (abs(K) @ abs(found.w))[:size]
    # An action with huge payoffs matters even at a tiny probability.
    shares = np.maximum(z, z * terms / max(z @ terms, 1e-30))
    is_strict = np.where(
        found.is_free[:size], shares > STRICT, found.F[:size] > STRICT * terms + 1e-30
    )
    # Nearly dependent actions in the support let the strategies move at almost no regret.
    support = np.ix_(found.is_free, found.is_free)
    is_stable = is_strict.all() and _balanced_condition(K[support]) < 1 / STRICT
    return z, _gradient(A, z, found.adjoint) if is_stable else None


def _balanced_condition(K):
    for _ in range(10):
        roots = np.sqrt(abs(K).max(1))
        K = K / np.outer(roots, roots)
    return np.linalg.cond(K)


def logit_equilibrium(A, temperature, precision):
    """Newton's method on the logarithms as the temperature falls, with long double residuals."""
    (M, sums), heat, factor = _operator(A), max(abs(A).max(), temperature), 0.3
    point = _newton(M, sums, heat, np.r_[-np.log(sums @ sums.sum(0)), 0, 0].astype(np.longdouble))
    while point is not None and heat > temperature and factor < 0.99:
        colder = max(factor * heat, temperature)
        moved = _newton(M, sums, colder, point, tolerance=1e-3)
        if moved is None:
            factor = factor**0.5
        else:
            point, heat, factor = moved, colder, max(factor**1.5, 0.3)
    found = None if point is None else _logit_at(A, temperature, point)
    if found is None:
        return None
    # The gradient is stable if one more rounding of the payoffs hardly moves it.
    noise = precision * np.random.default_rng(0).standard_normal(A.shape)
    nearby = _logit_at(A * (1 + noise), temperature, point)
    z, gradient = found
    allowed = precision**0.5 * max(np.linalg.norm(gradient), 1 / abs(A).max())
    is_stable = nearby is not None and np.linalg.norm(nearby[1] - gradient) <= 10 * allowed
    return z, gradient if is_stable else None


def _logit_at(A, temperature, point):
    M, sums = _operator(A)
    point = _newton(M, sums, temperature, point)
    if point is None:
        return None
    z = np.exp(point[:-2]).astype(float)
    adjoint = np.linalg.solve(_jacobian(M, sums, temperature, z).T, np.r_[z * probe(len(z)), 0, 0])
    return z, _gradient(A, z, adjoint)


def _jacobian(M, sums, temperature, z):
    J = np.zeros((len(z) + 2, len(z) + 2))
    J[:-2, :-2], J[:-2, -2:], J[-2:, :-2] = temperature * np.eye(len(z)) + M * z, sums, sums.T * z
    return J


def _newton(M, sums, temperature, point, tolerance=1e-8):
    """The entropy is strongly convex, so the residual over the temperature bounds the error."""
    for _ in range(60):
        logs, values = point[:-2], point[-2:]
        z = np.exp(logs.clip(min=-300))
        errors = np.r_[temperature * logs + M @ z + sums @ values, z @ sums - 1].astype(float)
        if abs(errors[:-2]).max() <= tolerance * temperature and abs(errors[-2:]).max() < tolerance:
            return point
        try:
            step = -np.linalg.solve(_jacobian(M, sums, temperature, np.float64(z)), errors)
        except np.linalg.LinAlgError:
            return None
        # An unused action must enter gradually, or its huge payoffs would upset the others.
        room = np.maximum(2, -30 - logs)
        step = step / max(1, (step[:-2] / room).max())
        # A small step is taken in the probability, in which the payoffs are exactly linear.
        is_small = np.r_[abs(step[:-2]) < 0.5, False, False]
        point = point + np.where(is_small, np.log1p(np.longdouble(step * is_small)), step)
    return None
