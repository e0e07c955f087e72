"""Regression on centred but unscaled data in float32, against scikit-learn in float64."""

import argparse

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import flexjax as fx

from . import datasets

LASSO_WEIGHT = 0.01


def ridge(X, y):
    loss = lambda z: jnp.sum((X @ z - y) ** 2) + z @ z
    return fx.problems.composite(loss), Ridge(alpha=1, fit_intercept=False, solver="svd")


def lasso(X, y):
    loss = lambda z: jnp.mean((X @ z - y) ** 2) / 2
    peer = Lasso(LASSO_WEIGHT, fit_intercept=False, precompute=True, tol=1e-13, max_iter=10**6)
    return fx.problems.composite(loss, fx.prox.L1(LASSO_WEIGHT)), peer


def logistic(X, y):
    loss = lambda z: jnp.sum(jnp.logaddexp(0, -np.sign(y) * (X @ z))) + z @ z / 2
    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return fx.problems.composite(loss), peer


MODELS = ridge, lasso, logistic


def compare(model, X, y):
    """The solution, and its distance to scikit-learn's coefficients relative to their length."""
    X, y = X - X.mean(0), y - y.mean()
    problem, peer = model(np.float32(X), np.float32(y))
    solution = fx.solve(problem, np.zeros(X.shape[1], np.float32))
    expected = peer.fit(X, y > 0 if model is logistic else y).coef_.ravel()
    return solution, np.linalg.norm(np.float64(solution.value) - expected) / np.linalg.norm(
        expected
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder with spambase.data")
    folder = parser.parse_args().data
    tables = {
        "breast cancer": load_breast_cancer(return_X_y=True),
        "wine": load_wine(return_X_y=True),
    }
    if folder:
        tables["spambase"] = datasets.spambase(folder)
    for name, table in tables.items():
        for model in MODELS:
            solution, error = compare(model, *table)
            status = fx.Status(int(solution.status)).name
            print(f"{name}, {model.__name__}: {status}, {solution.steps} steps, error {error:.0e}")


if __name__ == "__main__":
    main()
