"""The ledger's families hold eleven whole models to Clarabel's values and to differences."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import flexjax as fx
from flexjax._util.inputs import is_sparse
from flexjax.interop import from_cvxpy

from ..helpers import close, f32, solved


def nearest(x, target, *constraints):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), list(constraints))


def test_matrices_attributes_and_maximize():
    X, y = cp.Variable((2, 3), nonneg=True), cp.Variable(bounds=[-1, 2])
    S, C = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 3))
    T, top = cp.Parameter((2, 2), symmetric=True), cp.Parameter(nonneg=True)
    z = cp.Variable(2, bounds=[0, top])
    loss = cp.sum_squares(X - C) + cp.sum_squares(S - T - np.eye(2, k=1)) + cp.sum_squares(z - 9)
    build = from_cvxpy(cp.Problem(cp.Maximize(3 * y - y**2 / 2 - loss)), [T, top, C], [y, S, X, z])
    values = f32([[1, 2], [2, 3]]), f32(4), f32([[1, -2, 3], [-4, 5, 6]])
    value = solved(build(*values))
    assert [x.shape for x in value] == [(), (2, 2), (2, 3), (2,)] and value[0].dtype == f32
    close(value, [2, [[1, 2.5], [2.5, 3]], values[2].clip(0), [4, 4]], 1e-5)
    assert value[2].min() >= 0

    loss = lambda *values: sum(x.ravel()[1] for x in fx.solve(build(*values)).value[1:])
    close(jax.grad(loss, (0, 1, 2))(*values), [[[0, 0.5], [0.5, 0]], 1, np.zeros(6)], 1e-5)


@pytest.mark.slow
def test_semidefinite_variables_and_parameters():
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), PSD=True)
    build = from_cvxpy(nearest(X, C - 2 * np.eye(3)), [C], [X])
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    solve = jax.jit(lambda C: fx.solve(build(C)))
    close(solve(f32(Q * [1, 3, 5] @ Q.T)).value, Q * [0, 1, 3] @ Q.T, 1e-4)
    assert solve(-np.eye(3, dtype=f32)).status == fx.Status.NONFINITE
    with pytest.raises(ValueError, match="not semidefinite"):
        build(-np.eye(3))


@pytest.mark.slow
def test_cones_of_one_size_share_a_prox():
    X, C, y = cp.Variable((20, 2)), cp.Parameter((20, 2)), cp.Variable(3)
    cones = [cp.norm(X[k]) <= 1 for k in range(20)]
    model = nearest(X, C, *cones[:9], cp.norm(y - 1) <= 0, *cones[9:])
    problem = from_cvxpy(model, [C], [X])(np.ones((20, 2)))
    assert [x.shape for x in problem.F.inner.start[-2:]] == [(20, 3), (1, 4)]
    points = np.random.default_rng(0).standard_normal((20, 2), f32)
    (found,) = solved(from_cvxpy(nearest(X, C, *cones), [C], [X])(points))
    close(found, points / np.linalg.norm(points, axis=1, keepdims=True).clip(1), 1e-4)


@pytest.mark.slow
def test_a_large_model_is_sparse():
    from sklearn.isotonic import isotonic_regression

    x, y = cp.Variable(300), cp.Parameter(300)
    build = from_cvxpy(nearest(x, y, cp.diff(x) >= 0), [y], [x])
    data = f32(np.linspace(0, 5, 300) + np.random.default_rng(0).standard_normal(300))
    assert is_sparse(build(data).F.inner.F.A)
    close(jax.jit(lambda y: fx.solve(build(y)).value)(data), isotonic_regression(data), 1e-4)


@pytest.mark.slow
def test_a_linear_model_gets_its_certificates():
    x, cost, most = cp.Variable(2), cp.Parameter(), cp.Parameter()
    model = cp.Problem(cp.Minimize(cost * x[0] + x[1]), [x >= 0, x[1] <= most])
    build = from_cvxpy(model, [cost, most], [x])
    found = jax.vmap(lambda *x: fx.solve(build(*x)).status)(f32([1, 1, -1]), f32([1, -1, 1]))
    assert found.tolist() == [0, fx.Status.INFEASIBLE, fx.Status.UNBOUNDED]


def test_each_refusal_names_its_cause():
    x, a, b = cp.Variable(2), cp.Parameter(nonneg=True, name="a"), cp.Parameter(2, name="b")
    whole = cp.Variable(2, integer=True)
    for cause, model, parameters, variables in [
        ("not DPP", nearest(x, a * b), [a, b], [x]),
        ("not DCP", cp.Problem(cp.Maximize(cp.norm(x - b))), [b], [x]),
        ("integer", nearest(whole, b), [b], [whole]),
        ("exponential cone", nearest(x, b, cp.exp(x) <= 2), [b], [x]),
        ("power cone", nearest(x, b, cp.PowCone3D(x[0], x[1], 1, 0.3)), [b], [x]),
        ("'a' is not in `parameters`", nearest(x, a + b), [b], [x]),
        ("not among the model's variables", nearest(x, b), [b], [whole]),
        ("twice", nearest(x, b), [b, b], [x]),
    ]:
        with pytest.raises(ValueError, match=cause):
            from_cvxpy(model, parameters, variables)
    build = from_cvxpy(nearest(x, a + b), [a, b], [x])
    with pytest.raises(ValueError, match=r"'b' has shape \(2,\), but its value has shape \(3, 2\)"):
        build(1.0, np.ones((3, 2)))
    with pytest.raises(ValueError, match="'a' breaks the sign"):
        build(-1.0, np.ones(2))
    with pytest.raises(TypeError, match=r"takes 2 values \(a, b\)"):
        build(1.0)


@pytest.mark.slow
def test_one_model_serves_before_and_after_a_switch_to_x64():
    x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
    build = from_cvxpy(nearest(x, target), [target], [x])
    for is_on in (False, True):
        with jax.enable_x64(is_on):
            solve = jax.jit(jax.vmap(lambda target: fx.solve(build(target)).value[0]))
            close(solve(np.array([[1.0, -1]])), [1, 0], 1e-6)
