"""Every prox: feasible, optimal and differentiable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm
from scipy.optimize import lsq_linear, minimize

import flexjax as fx
from flexjax import prox as P

from ..helpers import both_dtypes, close

N = 4
NORMAL = np.array([1.0, -2.0, 0.5, 0.0])
ROWS = np.array([[1.0, 1, 0, 0], [0, 1, -1, 2], [1, 2, -1, 2]])  # the third is redundant
LOWER, UPPER = np.array([-np.inf, -0.5, 0, -1]), np.array([0.3, np.inf, 0.5, np.inf])
SIGNS = np.array(np.meshgrid(*[[-1.0, 1.0]] * N)).reshape(N, -1).T
square = lambda z: z.reshape(2, 2)
finite = lambda x: np.clip(x, -1e3, 1e3)


class Case(NamedTuple):
    make: Callable  # of one positive parameter p
    ineq: Callable = lambda z, p: np.zeros(1)  # ≤ 0
    eq: Callable | None = None
    penalty: Callable | None = None
    shape: tuple = (N,)


CASES = {
    "box": Case(
        lambda p: P.Box(LOWER, jnp.asarray(UPPER, jnp.result_type(p)) + p),
        lambda z, p: finite(np.r_[LOWER - z, z - UPPER - p]),
    ),
    "nonnegative": Case(lambda p: P.NonNegative(), lambda z, p: -z),
    "simplex": Case(P.Simplex, lambda z, p: -z, lambda z, p: z.sum() - p),
    "simplices": Case(
        lambda p: P.Simplex(p, axis=0),
        lambda z, p: -z,
        lambda z, p: square(z).sum(0) - p,
        shape=(2, 2),
    ),
    "l1 ball": Case(lambda p: P.Ball(p, norm=1), lambda z, p: SIGNS @ z - p),
    "l2 balls": Case(
        lambda p: P.Ball(p, axis=-1), lambda z, p: norm(square(z), axis=1) - p, shape=(2, 2)
    ),
    "max ball": Case(lambda p: P.Ball(p, norm=np.inf), lambda z, p: np.r_[z, -z] - p),
    "half-space": Case(lambda p: P.HalfSpace(NORMAL, p), lambda z, p: NORMAL @ z - p),
    "hyperplane": Case(lambda p: P.Hyperplane(NORMAL, p), eq=lambda z, p: NORMAL @ z - p),
    "affine": Case(
        lambda p: P.AffineSet(ROWS, jnp.stack([p, p, 2 * p])), eq=lambda z, p: ROWS[:2] @ z - p
    ),
    "box sum": Case(
        lambda p: P.BoxSum(LOWER, jnp.asarray(UPPER, jnp.result_type(p)) + p / 9, p),
        lambda z, p: finite(np.r_[LOWER - z, z - UPPER - p / 9]),
        lambda z, p: z.sum() - p,
    ),
    "cone": Case(lambda p: P.SecondOrderCone(), lambda z, p: norm(z[1:]) - z[0]),
    "psd": Case(
        lambda p: P.PSDCone(),
        lambda z, p: -np.linalg.eigvalsh(square(z) + square(z).T)[0],
        lambda z, p: z[1] - z[2],
        shape=(2, 2),
    ),
    "optax": Case(
        lambda p: P.Projection(optax.projections.projection_box, -p, upper=p),
        lambda z, p: np.r_[z, -z] - p,
    ),
    "conjugate of l1": Case(lambda p: P.Conjugate(P.L1(p)), lambda z, p: np.r_[z, -z] - p),
    "conjugate of ball": Case(lambda p: P.Conjugate(P.Ball(p)), penalty=lambda z, p: p * norm(z)),
    "l1": Case(P.L1, penalty=lambda z, p: p * norm(z, 1)),
    "elastic": Case(
        lambda p: P.ElasticNet(p, 2 * p), penalty=lambda z, p: p * (norm(z, 1) + z @ z)
    ),
    "group": Case(
        lambda p: P.GroupLasso(p, axis=1),
        penalty=lambda z, p: p * norm(square(z), axis=1).sum(),
        shape=(2, 2),
    ),
    "nuclear": Case(P.NuclearNorm, penalty=lambda z, p: p * norm(square(z), "nuc"), shape=(2, 2)),
}
each_case = pytest.mark.parametrize("name", CASES)
STEP, PARAMETER = 0.6, 0.7
TIES = np.array([[0.0] * 4, [1.0] * 4, [2, 0, 0, 2], [-1, 1, 1, -1], [0.7, 0.42, -0.42, -0.7]])


def as_function(case):
    return lambda v, p: case.make(p)(v.reshape(case.shape), STEP).ravel()


@each_case
@both_dtypes
def test_feasible_and_firmly_nonexpansive(name, dtype):
    case, eps = CASES[name], np.finfo(dtype).eps
    apply = jax.jit(jax.vmap(as_function(case), (0, None)))
    for size in (1e-10, 1, 1e10):
        v = (size * np.r_[TIES, np.random.default_rng(0).standard_normal((60, N))]).astype(dtype)
        z = apply(v, dtype(PARAMETER))
        assert z.dtype == dtype and np.all(np.isfinite(z))
        z, v = np.asarray(z, float), v.astype(float)
        for x, source in zip(z, v, strict=True):
            # Moreau's identity subtracts, so a conjugate keeps the rounding of its input.
            slack = 50 * eps * (1 + norm(source if "conjugate" in name else x))
            assert np.all(case.ineq(x, PARAMETER) <= slack)
            assert case.eq is None or np.all(np.abs(case.eq(x, PARAMETER)) <= slack)
        dz, dv = z[1:] - z[:-1], v[1:] - v[:-1]
        error = 100 * eps * (np.abs(v).max() + np.abs(z).max())
        assert np.all(np.sum(dz * (dz - dv), 1) <= error * (norm(dv, axis=1) + error))


@each_case
def test_optimal_against_scipy(name):
    case, apply = CASES[name], jax.jit(as_function(CASES[name]))
    penalty = case.penalty or (lambda z, p: 0)
    for v in np.r_[TIES[1:], 1.5 * np.random.default_rng(1).standard_normal((4, N))]:
        cost = lambda z, v=v: STEP * penalty(z, PARAMETER) + np.sum((z - v) ** 2) / 2
        limits = [dict(type="ineq", fun=lambda z: -case.ineq(z, PARAMETER))]
        limits += [dict(type="eq", fun=case.eq, args=(PARAMETER,))] if case.eq else []
        options = dict(ftol=1e-14, maxiter=500)
        found = minimize(cost, v + 0.1, method="SLSQP", constraints=limits, options=options).x
        ours = np.asarray(apply(v, PARAMETER))
        # The cost is strongly convex. SLSQP can stop short at a penalty's kink.
        assert cost(ours) + np.sum((ours - found) ** 2) / 2 <= cost(found) + 1e-6
        close(ours, found, 5e-2 if case.penalty else 2e-3)


@each_case
def test_derivatives_against_differences(name):
    f = lambda x: as_function(CASES[name])(x[:-1], x[-1])
    run = jax.jit(lambda x: (f(x), jax.jacfwd(f)(x), jax.jacrev(f)(x), jax.hessian(f)(x)))
    smooth = list(1.5 * np.random.default_rng(2).standard_normal((5, N)))
    if name in ("psd", "nuclear", "simplex"):
        smooth += [np.array([2.0, 0, 0, 2]), np.array([-1.0, 0, 0, -1])]  # ties, but no kink
    for v in smooth:
        x = np.r_[v, PARAMETER]
        _, forward, reverse, second = run(x)
        moves = [(run(x + h), run(x - h)) for h in 1e-6 * np.eye(N + 1)]
        difference = lambda i, moves=moves: np.stack([(a[i] - b[i]) / 2e-6 for a, b in moves], -1)
        close(forward, difference(0), 1e-6)
        close(reverse, forward, 1e-12)
        close(second, difference(1), 1e-5)
    for v in np.r_[TIES, 1e10 * TIES[2:], 1e-10 * TIES[2:]]:
        _, forward, reverse, _ = run(np.r_[v, PARAMETER])
        assert np.all(np.isfinite(reverse)) and norm(forward[:, :-1], 2) <= 1 + 1e-6


@both_dtypes
@pytest.mark.parametrize("n", [17, 300])
def test_long_simplices_against_sorting(n, dtype):
    rng = np.random.default_rng(n)
    v = rng.standard_normal((40, n)) * np.logspace(-10, 10, 40)[:, None]
    v = np.r_[v, np.round(v[18:24]), np.ones((1, n))].astype(dtype)
    shifted = v.astype(float) - v.max(1, keepdims=True)
    levels = (np.cumsum(-np.sort(-shifted), 1) - 1) / np.arange(1, n + 1)
    expected = np.maximum(shifted - levels.max(1, keepdims=True), 0)
    for prox in (P.Simplex(axis=1), P.BoxSum(0, np.inf, axis=1)):
        close(jax.jit(prox.__call__)(v), expected, 100 * np.finfo(dtype).eps)


def test_small_entries_of_a_simplex_keep_their_digits_beside_a_large_one():
    v = 1e-4 * np.random.default_rng(0).random(200, np.float32)
    v[0] = 1 - v[1:].sum()
    np.testing.assert_allclose(P.Simplex()(v), v, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("prox", [P.Simplex(), P.BoxSum(0, 1)], ids=["simplex", "box sum"])
def test_fusion_with_the_forward_step_changes_nothing(prox, level):
    """Fused copies of z − γF can round differently, at some levels of optimisation."""
    options = {"xla_backend_optimization_level": level}
    fused = jax.jit(lambda z, F: prox(z - 0.1 * F), compiler_options=options)
    apart, rng = jax.jit(prox.__call__), np.random.default_rng(0)
    for _ in range(200):
        z, F = rng.dirichlet(np.ones(9)), rng.standard_normal(9)
        z[1], F[1] = z[0], F[0]
        close(fused(z, F), apart(z - 0.1 * F), 1e-14)


def test_parameters_follow_pytrees_and_slices():
    v = {"a": np.array([3.0, -3.0]), "b": 4.0}
    close(P.Box({"a": [0, -1], "b": 5}, 6)(v), np.array([3, -1, 5]))
    close(P.Ball(34**0.5 / 2)(v), np.array([1.5, -1.5, 2]))
    close(P.Simplex([1, 3], axis=1)(np.zeros((2, 2))), np.array([0.5, 0.5, 1.5, 1.5]))
    for unbounded in (P.Ball(np.inf), P.Ball(np.inf, norm=1), P.HalfSpace([1, 1, 1], np.inf)):
        close(unbounded(v), v)
    close(P.Ball(0, norm=1)(v), np.zeros(3))


@pytest.mark.parametrize(
    "name",
    ["box", "nonnegative", "simplex", "simplices", "l2 balls", "max ball", "half-space",
     "hyperplane", "affine", "box sum", "l1", "elastic", "group"],
)  # fmt: skip
def test_tangent_residual_is_the_limit_of_the_natural_residual(name):
    case, rng = CASES[name], np.random.default_rng(3)
    prox = case.make(jnp.asarray(PARAMETER))

    @jax.jit
    def both(v, F):
        problem, z = fx.Problem(lambda z: F, prox), prox(v, 1.0)
        natural = fx.measures.natural_residual(problem, z, 1e-7)
        return fx.measures.tangent_residual(problem, z), natural

    for _ in range(10):
        close(*both(*rng.standard_normal((2, *case.shape))), 1e-5)


def test_tangent_residual_against_least_squares():
    z, F = np.array([0.5, 0.5, 0, 0]), np.array([1.0, 2.0, 0.0, 3.0])
    cone = np.c_[np.ones(4), -np.eye(4)[:, 2:]]
    best = lsq_linear(cone, -F, bounds=([-np.inf, 0, 0], np.inf), tol=1e-14)
    problem = fx.Problem(lambda z: F, P.Simplex())
    close(fx.measures.tangent_residual(problem, z), norm(best.fun))
    assert fx.measures.tangent_residual(problem, 2 * z) == np.inf
    with pytest.raises(TypeError, match="closed form"):
        fx.measures.tangent_residual(fx.Problem(lambda z: z, P.PSDCone()), np.eye(2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spread", [0, 1e-3, 1, 100])
@pytest.mark.parametrize("offset", [-5, 0, 1e-3, 5])
def test_a_long_simplex_agrees_with_sorting_whatever_the_signs(offset, spread, dtype):
    v = (offset + spread * np.random.default_rng(0).standard_normal(500)).astype(dtype)
    exact = v.astype(np.float64) - v.max()
    threshold = np.max((np.cumsum(np.sort(exact)[::-1]) - 1) / np.arange(1, 501))
    expected = np.maximum(exact - threshold, 0)
    np.testing.assert_allclose(P.Simplex()(v), expected, rtol=0, atol=8 * np.finfo(dtype).eps)
