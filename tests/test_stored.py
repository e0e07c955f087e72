"""What users stored with an earlier release still opens.

The files in `stored/` hold what the functions below returned at the commits in their names. Commits
ec18f7b and bf09c0f write format 2 with more classes, and their pickles name other modules. Never
write these files again.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import flexjax as fx
from flexjax import prox as P

from .helpers import close

STORED = Path(__file__).with_name("stored")
V = np.array([[1.5, -0.5], [0.25, 2.0]])


def proxes():
    return [
        *(P.Box(0, 1), P.NonNegative(), P.L1(0.5), P.ElasticNet(0.5, 2), P.GroupLasso(0.5, axis=1)),
        *(P.Simplex(2, axis=0), P.BoxSum(0, 1, 2), P.Ball(1, norm=1), P.SecondOrderCone()),
        *(P.HalfSpace(V, 1), P.Hyperplane(V, 1), P.AffineSet([[1, 1, 0, 0]], [2]), P.PSDCone()),
        *(P.NuclearNorm(0.5), P.Conjugate(P.L1(0.5))),
        P.Projection(optax.projections.projection_l2_ball, scale=2.0),
        fx.problems.matrix_game(V, temperature=0.5).prox[0],
    ]


def objects_of_f307e14():
    problem = fx.problems.affine(np.eye(2), [-1, -2], P.NonNegative())
    budget = fx.problems.constrained(problem, None, ineq=lambda z: z.sum() - 1)
    with jax.numpy_dtype_promotion("standard"):
        optimizer = fx.optim.extragradient(optax.adam(0.1))
        _, state = optimizer.update(V, optimizer.init(V), V, grad_fn=lambda x: x)
    return {
        "solution": fx.solve(budget, solver=fx.EG(step_size=0.4), history=True, max_steps=300),
        "proxes": proxes(),
        "state": state,
        "problems": [problem, fx.problems.matrix_game(V), fx.problems.minimax(np.vdot)],
        "solver": fx.ProxFLEX(fx.Bounded(fx.Handover(fx.Anderson(), fx.Newton()))),
        "adjoints": [fx.Implicit(if_failed="estimate"), fx.Unrolled()],
    }


def objects_of_4fbb6e0():
    program = fx.problems.quadratic_program(np.eye(2), [-1, -2], [[1, 1]], upper=1)
    return objects_of_f307e14() | {
        "program": program,
        "program's solution": fx.solve(program),
        "entropic": P.EntropicSimplex(0.5, axis=0),
        "solvers": [fx.InteriorPoint(), fx.ProxFLEX(fx.Pivoting())],
    }


def distance_to_ones(z):
    return ((z - 1) ** 2).sum()


def total(z):
    return z.sum()


def objects_of_ec18f7b():
    bowl = fx.problems.composite(distance_to_ones)
    return objects_of_4fbb6e0() | {
        "direct solvers": [fx.ActiveSet(), fx.LemkeHowson(1)],
        "correlated": fx.problems.correlated(np.array([V, -V])),
        "constrained": fx.problems.constrained(bowl, np.zeros(2), eq=total),
    }


def own_distance(z):
    return (z - 1) ** 2


def first_loss(z):
    return (z[0] - 1) ** 2 + z[0] * z[1]


def second_loss(z):
    return (z[1] - 1) ** 2


def overspent(z):
    return z.sum() - 1


def move(x, u):
    return x + u


def effort(x, u, t):
    return (x[:, 0] - 1) ** 2 + u[:, 0] ** 2


def crowding(x, u, t):
    return x.sum() - 0.5


def conic_model():
    x, point, X = cp.Variable(2), cp.Parameter(2), cp.Variable((2, 2), PSD=True)
    rows = [cp.norm(x) <= 1, cp.exp(x[0]) <= 5]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point) + cp.sum_squares(X - np.eye(2))), rows)
    return fx.interop.from_cvxpy(model, [point], [x])(np.array([3.0, 4]))


def objects_of_bf09c0f():
    build, pennies = fx.problems, np.array([[1.0, -1], [-1, 1]])
    robots = build.trajectory_game(
        move, effort, np.zeros((2, 1)), np.zeros((2, 1, 1)), ineq=crowding
    )
    budget = build.generalized_nash(own_distance, np.zeros(2), shared_ineq=overspent)
    ones = np.ones((1, 2))
    directions = fx.Broyden(), fx.Halpern(), fx.JSymmetric()
    baselines = fx.EG, fx.EAG, fx.EGAA, fx.FISTA, fx.GRAAL, fx.AdaptiveGRAAL, fx.Tseng
    with jax.numpy_dtype_promotion("standard"):
        optimizer = fx.optim.extragradient(optax.sgd(0.1, 0.9), prox=P.Simplex(), mirror=True)
        start = np.array([0.25, 0.75])
        _, state = optimizer.update(V[0], optimizer.init(start), start, grad_fn=lambda x: x)
    return objects_of_ec18f7b() | {
        "games": {
            "trajectory": robots,
            "generalized": budget,
            "normal form": build.normal_form(np.array([pennies, -pennies])),
            "sequence form": build.sequence_form(pennies, ones, [1], ones, [1]),
            "masked": build.matrix_game(V, legal=([True, False], [True, True])),
            "cones": conic_model(),
        },
        "losses": [build.nash(own_distance), build.nash([first_loss, second_loss])],
        "solutions": [fx.solve(robots), fx.solve(budget)],
        "gallery": [
            *(make(2) for make in (fx.gallery.quadratic_minimax, fx.gallery.bilinear_game)),
            *(fx.gallery.cournot(2), fx.gallery.sparse_logistic(V, np.array([1.0, -1]), 0.1)),
        ],
        "named": [
            *(make() for make in baselines),
            fx.IFLEX(fx.Anderson()),
            *map(fx.FLEX, directions),
        ],
        "exponential": P.ExponentialCone(),
        "mirror's state": state,
    }


def opened(name, kind, fresh):
    if kind == "pickle":
        stored = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    else:
        blank = jax.tree.map(lambda x: (x != x).astype(x.dtype) if eqx.is_array(x) else x, fresh)
        stored = eqx.tree_deserialise_leaves(STORED / f"{name}.eqx", blank)
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
    return stored


@pytest.mark.parametrize("kind", ["pickle", "eqx"])
def test_format_1(kind):
    fresh = objects_of_f307e14()
    check_objects(opened("format_1", kind, fresh), fresh)


@pytest.mark.parametrize("kind", ["pickle", "eqx"])
def test_format_2(kind):
    fresh = objects_of_4fbb6e0()
    stored = opened("format_2", kind, fresh)
    check_objects(stored, fresh)
    for solution in stored["program's solution"], fx.solve(stored["program"]):
        assert solution.success
        close((solution.value.z, solution.value.multipliers), (np.array([0, 1]), np.ones(1)))
    close(stored["entropic"](V, 0.5).sum(0), np.ones(2))
    close(stored["entropic"](V, 0.5), fresh["entropic"](V, 0.5))


@pytest.mark.parametrize("kind", ["pickle", "eqx"])
def test_format_2_as_ec18f7b_wrote_it(kind):
    fresh = objects_of_ec18f7b()
    stored = opened("format_2_ec18f7b", kind, fresh)
    check_objects(stored, fresh)
    close(fx.solve(stored["program"], solver=stored["direct solvers"][0]).value.z, [0, 1])
    close(fx.solve(stored["program"], solver=stored["solvers"][0]).value.z, [0, 1])
    close(fx.solve(stored["constrained"]).value, [0, 0, 2])
    assert stored["direct solvers"][1].label == 1
    assert eqx.tree_equal(stored["correlated"].F.gains, fresh["correlated"].F.gains)


@pytest.fixture(scope="module")
def fresh_of_bf09c0f():
    return objects_of_bf09c0f()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pickle", "eqx"])
def test_format_2_as_bf09c0f_wrote_it(kind, fresh_of_bf09c0f):
    fresh = fresh_of_bf09c0f
    stored = opened("format_2_bf09c0f", kind, fresh)
    check_objects(stored, fresh)
    for name in "games", "gallery", "mirror's state":
        close(*(eqx.filter(x[name], eqx.is_inexact_array) for x in (stored, fresh)))
    plan, profile = (solution.value for solution in stored["solutions"])
    close((plan.shifted().u.ravel(), profile.z), (np.full(2, 0.25), np.full(2, 0.5)))
    close(fx.solve(stored["games"]["trajectory"], plan).value.u, plan.u)
    close(fx.solve(stored["games"]["generalized"], profile).value.z, profile.z)
    close(fx.solve(stored["games"]["cones"]).value[0], np.array([0.6, 0.8]))
    close(fx.solve(stored["losses"][1], (0.0, 0.0)).value, (0.5, 1.0))


@pytest.mark.slow
def test_a_model_with_cones_as_ec18f7b_pickled_it():
    """It projects (3, 4) on the unit ball. Its classes have been renamed since."""
    problem = pickle.loads((STORED / "cones_ec18f7b.pickle").read_bytes())
    close(fx.solve(problem).value[0], np.array([0.6, 0.8]))


def test_a_pickle_opens_before_the_package_is_imported():
    script = (
        "import pickle; print(pickle.loads(b'cflexjax._kinds.interior.solver\\nInteriorPoint\\n.'))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == "<class 'flexjax.InteriorPoint'>"


def test_a_public_class_pickles_under_its_public_path():
    stored = pickle.dumps([fx.ProxFLEX(fx.Anderson()), fx.Implicit(), fx.Status.SADDLE, P.L1(1)])
    assert b"flexjax._" not in stored and b"prox._" not in stored


def check_objects(stored, fresh):
    solution = stored["solution"]
    assert solution.success and solution.message.startswith("SUCCESS")
    close(solution.value, np.array([0, 1, 1]))
    close(solution.history.lyapunov[:5], fresh["solution"].history.lyapunov[:5])
    close(stored["state"], fresh["state"])
    for old, new in zip(stored["proxes"], fresh["proxes"], strict=True):
        close(old(V, 0.5), new(V, 0.5))
    options = dict(solver=stored["solver"], adjoint=stored["adjoints"][0])
    close(fx.solve(stored["problems"][0], **options).value, np.array([1, 2]))
