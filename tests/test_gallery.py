"""The gallery's problems, against independent solvers."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import flexjax as fx

from .helpers import close


@pytest.mark.slow
@pytest.mark.parametrize("density", [0.01, 0.5])
def test_sparse_logistic_against_scikit_learn(density):
    X = scipy.sparse.random(3000, 12, density, random_state=0, format="csr")
    y = np.random.default_rng(0).random(3000) < 0.5 + 0.4 * np.sign(X[:, :6].sum(1).A1)
    problem = fx.gallery.sparse_logistic(X, y, 0.5)
    assert hasattr(problem.F.K, "nse") == (density < 0.08)
    close(problem.lipschitz, np.linalg.norm(X.toarray(), 2) ** 2 / 4)
    # Each example counts twice against a penalty of weight 1.
    peer = LogisticRegression(
        l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-9, max_iter=10**4, random_state=0
    )
    close(fx.solve(problem).value, peer.fit(X, y, sample_weight=2.0).coef_, 1e-5)
