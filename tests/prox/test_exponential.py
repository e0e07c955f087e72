"""Moreau's decomposition gives points whose projection is known."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import flexjax as fx

from ..helpers import both_dtypes, close

project = jax.jit(fx.prox.ExponentialCone(axis=1))


def planted(count, widest, decades):
    """A point on the surface, plus a multiple of the outward normal there."""
    rng, unit = np.random.default_rng(0), lambda x: x / np.linalg.norm(x, axis=1, keepdims=True)
    rho = widest * rng.uniform(-1, 1, count) ** 3
    on_cone = unit(np.c_[rho, 1 + 0 * rho, np.exp(rho)])
    normal = unit(np.c_[1 + 0 * rho, 1 - rho, -np.exp(-rho)])
    a, b = 10 ** rng.uniform(-decades, decades, (2, count, 1))
    return a * on_cone + b * normal, a * on_cone


@both_dtypes
def test_points_outside_in_all_sizes(dtype):
    v, truth = planted(20_000, 200, 8)
    size, v = np.abs(v).max(1, keepdims=True), v.astype(dtype)
    close(np.float64(project(v)) / size, truth / size, 200 * np.finfo(dtype).eps)
    # A projection's Jacobian is symmetric, with eigenvalues between 0 and 1.
    J = np.float64(jax.vmap(jax.jacrev(fx.prox.ExponentialCone()))(v))
    close(J, J.mT, 1e4 * np.finfo(dtype).eps)
    assert np.abs(np.linalg.eigvalsh(J) - 0.5).max() < 0.5 + 1e4 * np.finfo(dtype).eps


@both_dtypes
def test_the_inside_the_polar_cone_and_the_flat_face(dtype):
    v = dtype([[0, 1, 2], [1, 0, -1], [-1, -2, 3], [-1, -2, -3], [0, 0, 0], [0, 0, 1], [-1, 0, 0]])
    truth = [[0, 1, 2], [0, 0, 0], [-1, 0, 3], [-1, 0, 0], [0, 0, 0], [0, 0, 1], [-1, 0, 0]]
    close(project(v), np.array(truth), 0)
    assert np.isfinite(jax.jacrev(project)(v)).all()


def test_derivatives_of_two_orders():
    check_grads(project, (planted(8, 4, 0.3)[0],), 2, eps=1e-6, atol=1e-5, rtol=1e-5)


def test_another_length_is_refused():
    with pytest.raises(ValueError, match="has 3 entries"):
        project(np.ones((2, 4)))
