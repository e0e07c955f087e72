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
MODELS = {name: cache(make) for name, make in (PROGRAMS | CONES).items()}
