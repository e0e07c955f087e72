"""CVXPY models of many kinds, each with a way to draw its parameters."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list
    variables: list
    draw: Callable  # from a generator to the parameters' values

    def solve(self, values, solver=cp.CLARABEL, **options):
        """The variables, end to end. None unless the solver is sure of them."""
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value
        self.problem.solve(solver, **options)
        if self.problem.status != cp.OPTIMAL:
            return None
        return np.concatenate([np.ravel(x.value) for x in self.variables])


def normal(parameters):
    return lambda rng: [rng.standard_normal(x.shape) for x in parameters]


def regression(state, weighted=False):
    x, A, b, weight = (
        cp.Variable(6),
        cp.Parameter((10, 6)),
        cp.Parameter(10),
        cp.Parameter(pos=True),
    )
    loss, constraints = state(x, A @ x - b, weight)
    draw = lambda rng: normal([A, b])(rng) + [rng.uniform(0.3, 1)] * weighted
    return Model(
        cp.Problem(cp.Minimize(loss), constraints), [A, b] + [weight] * weighted, [x], draw
    )


def portfolio():
    x, returns = cp.Variable(6, nonneg=True), cp.Parameter(6)
    factors, risk = cp.Parameter((6, 6)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1, cp.norm(factors @ x) <= risk])

    def draw(rng):
        L = 0.2 * np.eye(6) + 0.05 * rng.standard_normal((6, 6))
        return [rng.uniform(0, 0.3, 6), L, 1.2 * np.linalg.norm(L.mean(1))]

    return Model(problem, [returns, factors, risk], [x], draw)


def control():
    x, u = cp.Variable((2, 7)), cp.Variable((1, 6), bounds=[-1, 1])
    A, B, start = cp.Parameter((2, 2)), cp.Parameter((2, 1)), cp.Parameter(2)
    dynamics = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), dynamics)
    draw = lambda rng: [0.9 * np.eye(2) + rng.normal(0, 0.1, (2, 2)), *normal([B, start])(rng)]
    return Model(problem, [A, B, start], [x, u], draw)


def transport():
    plan, costs = cp.Variable((3, 4), nonneg=True), cp.Parameter((3, 4))
    supply, demand = cp.Parameter(3, nonneg=True), cp.Parameter(4, nonneg=True)
    constraints = [cp.sum(plan, axis=1) <= supply, cp.sum(plan, axis=0) == demand]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, plan))), constraints)
    draw = lambda rng: [rng.uniform(1, 2, (3, 4)), rng.uniform(1.4, 2, 3), rng.uniform(0.5, 1, 4)]
    return Model(problem, [costs, supply, demand], [plan], draw)


def nearest_correlation():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    return Model(problem, [C], [X], lambda rng: [(R := rng.normal(0, 0.5, (4, 4))) + R.T])


def svm():
    w, margins = cp.Variable(4), cp.Parameter((12, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum(cp.pos(1 - margins @ w))))
    return Model(problem, [margins], [w], normal([margins]))


def geometric_median():
    """Eight cones of one size."""
    x, points = cp.Variable(3), cp.Parameter((8, 3))
    problem = cp.Problem(cp.Minimize(sum(cp.norm(x - points[k]) for k in range(8))))
    return Model(problem, [points], [x], normal([points]))


def projection(radius, spread, constrain=lambda x, radius: cp.norm(x) <= radius):
    """On a ball, from a point whose entries have this spread."""
    x, point, size = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [constrain(x, radius * size)])
    draw = lambda rng: [rng.normal(0, spread, 4), rng.uniform(1.5, 2)]
    return Model(problem, [point, size], [x], draw)


def near_a_point(is_near):
    x, centre, costs = cp.Variable(4), cp.Parameter(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(costs @ x), [is_near(x - centre)])
    return Model(problem, [centre, costs], [x], normal([centre, costs]))


def slack_risk():
    x, returns = cp.Variable(4, nonneg=True), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1, cp.norm(x) <= 10])
    return Model(problem, [returns], [x], normal([returns]))


def nearly_fitted(state, shape, noise):
    """A sparse x explains b up to this noise."""
    x, A, b = cp.Variable(shape[1]), cp.Parameter(shape), cp.Parameter(shape[0])
    loss, constraints = state(x, A @ x - b)

    def draw(rng):
        M = rng.standard_normal(shape)
        return [M, M[:, :2] @ rng.standard_normal(2) + rng.normal(0, noise, shape[0])]

    return Model(cp.Problem(cp.Minimize(loss), constraints), [A, b], [x], draw)


def on_a_simplex(objective, draw):
    p, data = cp.Variable(5), cp.Parameter(5, nonneg=True)
    problem = cp.Problem(cp.Minimize(objective(p, data)), [cp.sum(p) == 1, p <= 0.4])
    return Model(problem, [data], [p], lambda rng: [draw(rng)])


squares = cp.sum_squares
PROGRAMS = {
    "non-negative least squares": lambda: regression(lambda x, r, _: (squares(r), [x >= 0])),
    "lasso": lambda: regression(lambda x, r, w: (squares(r) + w * cp.norm1(x), []), True),
    "Huber regression": lambda: regression(lambda x, r, _: (cp.sum(cp.huber(r)), [])),
    "support vectors": svm,
    "control": control,
    "transport": transport,
}
CONES = {
    "square-root lasso": lambda: regression(
        lambda x, r, w: (cp.norm(r) + w * cp.norm1(x), []), True
    ),
    "trust region": lambda: regression(lambda x, r, w: (squares(r), [cp.norm(x) <= w]), True),
    "portfolio with a risk cone": portfolio,
    "geometric median": geometric_median,
    "nearest correlation matrix": nearest_correlation,
}
EXPONENTIAL = {
    "entropy": lambda: on_a_simplex(
        lambda p, costs: costs @ p - cp.sum(cp.entr(p)), lambda rng: rng.uniform(0, 6, 5)
    ),
    "logarithmic utility": lambda: on_a_simplex(
        lambda p, weights: -weights @ cp.log(p), lambda rng: rng.uniform(0.5, 5, 5)
    ),
    "divergence": lambda: on_a_simplex(
        lambda p, q: cp.sum(cp.kl_div(p, q)), lambda rng: rng.uniform(0.3, 3, 5)
    ),
    "logistic regression": lambda: regression(
        lambda x, r, w: (cp.sum(cp.logistic(r)) + w * cp.norm1(x) + 0.1 * squares(x), []), True
    ),
    "soft maximum": lambda: regression(lambda x, r, _: (cp.log_sum_exp(r) + squares(x), [])),
}
# States in which rows or cones hold only zeros, or differ greatly in size.
STATES = {
    "a point inside the ball": lambda: projection(1, 0.2),
    "a huge radius": lambda: projection(1e4, 1),
    "a tiny radius": lambda: projection(1e-3, 1),
    "a point inside the box": lambda: projection(1, 0.2, lambda x, radius: cp.abs(x) <= radius),
    "a tiny squared radius": lambda: near_a_point(lambda d: squares(d) <= 1e-4),
    "probabilities near zero": lambda: on_a_simplex(
        lambda p, costs: costs @ p - cp.sum(cp.entr(p)), lambda rng: rng.uniform(0, 60, 5)
    ),
    "a risk limit that does not bind": slack_risk,
    "a lasso at zero": lambda: regression(lambda x, r, _: (squares(r) + 99 * cp.norm1(x), [])),
    "a group lasso at zero": lambda: regression(lambda x, r, _: (cp.norm(r) + 9 * cp.norm(x), [])),
    "a square-root lasso with little noise": lambda: nearly_fitted(
        lambda x, r: (cp.norm(r) + 0.5 * cp.norm1(x), []), (10, 6), 1e-3
    ),
    "basis pursuit within 1e-4": lambda: nearly_fitted(
        lambda x, r: (cp.norm1(x), [cp.norm(r) <= 1e-4]), (6, 10), 0.1
    ),
}
TIMED = [*PROGRAMS, *CONES]
MODELS = {name: cache(make) for name, make in (PROGRAMS | CONES | EXPONENTIAL | STATES).items()}
