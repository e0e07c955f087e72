"""Residuals, and the paper's bounds on them."""

import jax
import numpy as np

import flexjax as fx

from ..helpers import close


def test_the_only_feasible_point_has_no_tangent_residual():
    problem = fx.Problem(lambda z: z - 1, fx.prox.Ball(0.0))
    assert fx.measures.tangent_residual(problem, np.zeros(2)) == 0


def test_the_rate_bound_beats_the_earlier_ones():
    step = np.linspace(0.001, 0.999, 200)
    ours = np.sqrt(fx.measures.rate_bound(1, 0, step, 1))
    assert np.all(ours < 3 / (step * np.sqrt(1 - step**2)))
    assert np.all(ours < np.sqrt(3 + 2 * step**2) / (step * np.sqrt(1 - step)))
    close(fx.measures.rate_bound(3, 8, 0.5, 1), 8.0)


def test_the_gap_bound_bounds_the_duality_gap():
    A = np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    problem, rng = fx.problems.matrix_game(A), np.random.default_rng(0)
    bound = jax.jit(lambda z: fx.measures.gap_bound(problem, z, problem.start, radius=2))
    for _ in range(10):  # a ball of radius 2 holds both simplices
        z = tuple(rng.dirichlet(np.ones(3), 2))
        gap = fx.measures.duality_gap(A, *z)
        assert gap <= bound(z) <= 10 * gap
