import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import flexjax as fx
from flexjax.problems import quadratic_program

from ..helpers import TOL, both_dtypes, close, f32, quiet_solve

INF = np.inf


@jax.jit
def by_pivots(P, q, A, lower, upper, low, high):
    problem = quadratic_program(P, q, A, lower, upper, fx.prox.Box(low, high))
    return fx.solve(problem, solver=fx.ActiveSet())


def by_enumeration(P, q, A, lower, upper, low, high):
    """The best feasible one among the minimisers on all faces."""
    G, bounds = np.r_[A, np.eye(len(q))], np.array([np.r_[lower, low], np.r_[upper, high]])
    best = np.inf, None
    for sides in itertools.product((-1, 0, 1), repeat=len(G)):
        rows = np.flatnonzero(np.array(sides) >= 0)
        b = bounds[np.array(sides)[rows], rows]
        if len(rows) > len(q) or not np.isfinite(b).all():
            continue
        K = np.block([[P, G[rows].T], [G[rows], np.zeros((len(rows),) * 2)]])
        z = np.linalg.lstsq(K, np.r_[-q, b])[0][: len(q)]
        if (G @ z > bounds[0] - 1e-10).all() and (G @ z < bounds[1] + 1e-10).all():
            best = min(best, (z @ P @ z / 2 + q @ z, z), key=lambda pair: pair[0])
    return best[1]


def draw(seed):
    """An equation, a row with two bounds and one with one, in a box."""
    rng = np.random.default_rng(seed)
    R, A, z = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.uniform(-1, 1, 3)
    lower, upper = A @ z - [0, 0.4, INF], A @ z + [0, 0.3, 0.2]
    return R @ R.T + np.eye(3), 4 * rng.normal(size=3), A, lower, upper, -np.ones(3), np.ones(3)


@both_dtypes
def test_rows_of_every_kind_in_any_units(dtype):
    for seed in range(8):
        P, q, A, lower, upper, low, high = data = draw(seed)
        d, e = 10.0 ** np.random.default_rng(seed).uniform(-3, 3, (2, 3))
        scaled = (
            d[:, None] * P * d,
            q * d,
            e[:, None] * A * d,
            e * lower,
            e * upper,
            low / d,
            high / d,
        )
        solution = by_pivots(*(x.astype(dtype) for x in scaled))
        assert solution.success
        close(np.asarray(solution.value.z) * d, by_enumeration(*data), TOL[dtype])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_every_argument(mode):
    z = lambda *data: by_pivots(*data).value.z
    jacobians = jax.jit(mode(z, range(7)))
    for seed in range(4):
        data, rng = draw(seed), np.random.default_rng(seed)
        moves = [rng.normal(size=x.shape) for x in data]
        moves[0], moves[3][0] = moves[0] + moves[0].T, moves[4][0]
        at = lambda t: by_enumeration(*(x + t * d for x, d in zip(data, moves, strict=True)))  # noqa: B023
        pairs = zip(jacobians(*data), moves, strict=True)
        close(
            sum(np.tensordot(J, d, d.ndim) for J, d in pairs), (at(1e-6) - at(-1e-6)) / 2e-6, 1e-6
        )


def small(P, q, A, lower, upper):
    return [f32(x) for x in (P, q, A, lower, upper, [-INF] * 3, [INF] * 3)]


def test_an_equation_that_holds_by_chance_still_binds_the_derivative():
    P, _, *rest = small(np.eye(3), [0] * 3, [[1, 1, 1]] * 3, [0] * 3, [0] * 3)
    slopes = jax.jacrev(lambda q: by_pivots(P, q, *rest).value.z)(f32([1, -1, 0]))
    close(slopes, 1 / 3 - np.eye(3), 1e-5)


def test_p_need_only_be_definite_where_the_equations_hold():
    rows = [[1, 1, -1], [1, -1, 0], [0, 0, 0]]
    solution = by_pivots(*small(np.diag([0, 0, 1]), [0, 0, -4], rows, [0, 1, -1], [0, 1, 1]))
    assert solution.success
    close(solution.value, ([2.5, 1.5, 4], [0, 0, 0]), 1e-5)


def test_an_infeasible_member_is_certified_and_a_singular_one_names_the_other_method():
    rows = [[1, 1, 0], [0, 1, 1], [1, 2, 1]]
    program = lambda P, most: small(P, [1, 2, 3], rows, [1, 1, -INF], [INF, INF, most])
    members = program(np.eye(3), 3), program(np.eye(3), 1), program(np.diag([1, 1, 0]), 3)
    solution = jax.vmap(by_pivots)(*map(np.stack, zip(*members, strict=True)))
    assert solution.status.tolist() == [0, fx.Status.INFEASIBLE, fx.Status.STALLED]
    y = solution.value.multipliers[1]
    close(y / y[2], [-1, -1, 1], 1e-5)
    assert "InteriorPoint" in solution.message


@pytest.mark.slow
def test_the_default_hands_over_only_the_members_that_it_cannot_finish():
    def first(q, curvature):
        P = jnp.diag(jnp.stack([f32(1), curvature]))
        solution = fx.solve(quadratic_program(P, q, f32([[1, 1]]), None, 1.0))
        return solution.value.z[0], solution

    q = f32([[-3, -1]] * 2)
    slopes, solution = jax.vmap(jax.grad(first, has_aux=True))(q, f32([1, 0]))
    close(solution.value.z, [[1.5, -0.5], [2, -1]], 1e-5)
    close(slopes, [[-0.5, 0.5], [-1, 1]], 1e-4)
    assert solution.success.all() and solution.steps[0] == 1 < solution.steps[1]


@pytest.mark.parametrize("in_lanes", [False, True])
def test_a_matrix_that_the_batch_shares(in_lanes, request):
    if in_lanes:
        request.getfixturevalue("accelerator_schedule")
    P, _, *rest = draw(0)
    costs = np.stack([draw(seed)[1] for seed in range(9 + in_lanes)])
    problem = lambda q: quadratic_program(P, q, *rest[:3], fx.prox.Box(*rest[3:]))
    z = jax.vmap(lambda q: fx.solve(problem(q), solver=fx.ActiveSet()).value.z)(costs)
    close(z, np.stack([by_enumeration(P, q, *rest) for q in costs]))


def test_a_matrix_that_the_batch_shares_is_factorised_outside_it():
    def solve(P, q):
        program = quadratic_program(P, q, np.ones((3, 7)), None, 1.0)
        return fx.solve(program, solver=fx.ActiveSet()).value.z

    def batched_matrices(P, axis):
        traced = jax.jit(jax.vmap(solve, (axis, 0))).trace(P, np.ones((256, 7)))
        return traced.lower(lowering_platforms=("cuda",)).as_text().count("256x7x7x")

    assert 10 * batched_matrices(np.eye(7), None) < batched_matrices(np.ones((256, 7, 7)), 0)


def test_a_step_is_a_pivot():
    problem = quadratic_program(np.eye(3), -2 * np.ones(3), prox=fx.prox.Box(0, 1))
    assert fx.solve(problem, solver=fx.ActiveSet()).steps == 3
    assert quiet_solve(problem, solver=fx.ActiveSet(), max_steps=2).status == fx.Status.MAX_STEPS


def test_what_it_cannot_take():
    P, q = np.eye(2), np.ones(2)
    for problem in (
        quadratic_program(sp.eye_array(2), q),
        quadratic_program(P, q, prox=fx.prox.L1()),
        fx.problems.affine(P, q),
    ):
        with pytest.raises(ValueError, match="InteriorPoint"):
            fx.solve(problem, solver=fx.ActiveSet())
    with pytest.raises(ValueError, match="no `history`"):
        fx.solve(quadratic_program(P, q), solver=fx.ActiveSet(), history=True)
    with pytest.raises(ValueError, match="stepped by hand"):
        fx.ActiveSet().init(quadratic_program(P, q))


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_jax_array_for_p_that_a_jitted_function_closes_over(curvature):
    P = curvature * jnp.eye(2, dtype=f32)
    solve = lambda q: fx.solve(quadratic_program(P, q, np.eye(2, dtype=f32), -1, 1)).value.z
    close(jax.jit(solve)(f32([3, -2])), [-1, 1], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, fx.ActiveSet()], ids=["default", "named"])
def test_constraints_without_multipliers_that_oppose_each_other_are_kept(solver):
    def slopes(A, lower, upper, prox, targets):
        program = lambda t: quadratic_program(np.eye(3, dtype=f32), -t, f32(A), lower, upper, prox)
        first = lambda t: fx.solve(program(t), solver=solver).value.z[0]
        return jax.vmap(jax.grad(first))(f32(targets))

    ties = [[0, 0, 0], [0.3, 0.3, 0], [7.7, 7.7, 0], [1, 1, 1], [-1, -1, 1]]
    # Two inequalities make z₀ = z₁, so both are the mean of their targets.
    close(slopes([[1, -1, 0], [-1, 1, 0]], None, 0, None, ties), np.tile([0.5, 0.5, 0], 5), 1e-6)
    # An equation and two bounds leave only z₀ = z₁ = 0, whatever the targets.
    close(slopes([[1, 1, 0]], 0, 0, fx.prox.NonNegative(), ties), np.zeros(15), 1e-6)
    # A huge unknown elsewhere does not make these bounds count as met.
    far = [[0.5, 0.5, 1e7]] * 5
    close(slopes([[1, 1, 0]], 1, 1, fx.prox.NonNegative(), far), np.tile([0.5, -0.5, 0], 5), 1e-6)
    # Independent bounds are left out, so that training can start from zero.
    close(slopes([[1, 1, 1]], None, 1, fx.prox.NonNegative(), ties[:1]), [1, 0, 0], 1e-6)
