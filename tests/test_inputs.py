"""What users type: awkward forms, bad arguments, and problems that are hard to end."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse

import flexjax as fx
from flexjax import Problem, Status
from flexjax.prox import Box, NonNegative

from .helpers import both_dtypes, close, linear, monotone_matrix, quiet_solve

M, Q, ANSWER = [[2, 1], [-1, 2]], [-4, -3], np.array([1.0, 2.0])
identity = lambda z: z


@pytest.mark.parametrize(
    "form",
    [identity, np.array, jnp.array, pd.DataFrame, scipy.sparse.csr_matrix,
     lambda M: sparse.BCOO.fromdense(jnp.array(M))],
)  # fmt: skip
def test_forms_of_a_matrix(form):
    close(fx.solve(fx.problems.affine(form(M), pd.Series(Q))).value, ANSWER)
    x, _ = fx.solve(fx.problems.matrix_game(form([[2, -1], [-1, 1]]))).value
    close(x, np.array([0.4, 0.6]))


def test_forms_of_the_unknown():
    def towards_one(z):
        return jax.tree.map(lambda x: x - 1, eqx.filter(z, eqx.is_array))

    model = eqx.nn.MLP(1, 1, 1, 1, key=jax.random.key(0))
    for z0 in (3, [0, 2], {"a": 0, "b": (np.zeros((1, 1)),)}, pd.Series([0, 2]), model):
        value = fx.solve(Problem(towards_one), z0).value
        arrays = jax.tree.leaves(eqx.filter(value, eqx.is_array))
        close(arrays, [np.ones_like(x) for x in arrays])
        if isinstance(z0, dict | eqx.Module):
            assert jax.tree.structure(value) == jax.tree.structure(z0)
    close(value(np.ones(1)), 3.0)


def test_float32_is_kept_under_x64():
    M32, Q32 = np.float32(M), np.float32(Q)
    for problem, z0 in [
        (fx.problems.affine(M32, Q, Box(np.zeros(2), 5)), None),
        (fx.problems.affine(M, Q, Box(np.zeros(2), 5)), np.zeros(2, np.float32)),
        (Problem(linear, args=(M32, Q32), lipschitz=np.float64(3)), np.zeros(2)),
        (Problem(lambda z: M32 @ z + Q32, lipschitz=3), [0, 0]),
    ]:
        solution = fx.solve(problem, z0)
        assert solution.value.dtype == solution.residual.dtype == np.float32
        close(solution.value, ANSWER, 1e-5)


def solve(F=identity, prox=None, z0=(1.0, 2.0), solver=None, lipschitz=None, **options):
    z0 = np.array(z0) if isinstance(z0, tuple) else z0
    return quiet_solve(Problem(F, prox, lipschitz=lipschitz), z0, solver, **options)


BAD = {
    "`F` must have the shape of z": lambda: solve(lambda z: z[:1]),
    "`F` must have the structure of z": lambda: solve(lambda z: (z, z)),
    "`F` is complex": lambda: solve(lambda z: z.astype(complex)),
    "`prox` must have the shape": lambda: solve(prox=lambda v, step: v.sum()),
    "`prox` must be one prox": lambda: solve(prox=(None, NonNegative())),
    "`prox` holds the class": lambda: solve(prox=NonNegative),
    "parameter of `prox` has shape": lambda: solve(prox=Box(np.zeros(3), 1)),
    "each player their own": lambda: solve(prox=fx.prox.Simplex(), z0={"x": 1, "y": 1}),
    "`z0` is complex": lambda: solve(z0=[1j]),
    "`z0` is empty": lambda: solve(z0=np.zeros(0)),
    "`z0` must hold real numbers": lambda: solve(z0="1"),
    "`z0` must have the shape": lambda: fx.solve(fx.problems.affine(M, Q), [0, 0, 0]),
    "`z0` is a solver": lambda: fx.solve(fx.problems.affine(M, Q), fx.EG()),
    "pass `z0`": lambda: solve(z0=None),
    "`A` is empty": lambda: fx.problems.matrix_game([[]]),
    "`A` is ragged": lambda: fx.problems.matrix_game([[1], [1, 2]]),
    "`A` must have 2 dim": lambda: fx.problems.matrix_game(np.ones((2, 2, 2))),
    "`temperature`": lambda: fx.problems.matrix_game(M, temperature=-1),
    "`M` must be square": lambda: fx.problems.affine(M, [1]),
    "`f` must return a scalar": lambda: fx.solve(fx.problems.composite(identity), [1, 2]),
    "2 strategies": lambda: fx.solve(fx.problems.nash([sum, sum]), (1, 2, 3)),
    "box is empty": lambda: Box(1, 0),
    "set is empty: `total`": lambda: solve(prox=fx.prox.BoxSum(0, 1, 3)),
    "affine set is empty": lambda: fx.prox.AffineSet([[1, 1], [2, 2]], [1, 1]),
    "`step_size` must be below 1/`lip": lambda: solve(solver=fx.EG(step_size=1), lipschitz=1),
    "`lipschitz` must be positive": lambda: solve(lipschitz=0),
    "`rho`": lambda: fx.FLEX(fx.Anderson(), rho=1),
    "`sigma`": lambda: fx.IFLEX(fx.Anderson(), sigma=0),
    "`beta`": lambda: fx.ProxFLEX(fx.Anderson(), beta=2),
    "`direction`": lambda: fx.ProxFLEX(fx.Anderson),
    "`memory`": lambda: fx.Anderson(0),
    "`FLEX` takes no `prox`": lambda: solve(prox=Box(0), solver=fx.FLEX(fx.Anderson())),
    "`IFLEX` takes no `prox`": lambda: solve(prox=Box(0), solver=fx.IFLEX(fx.Anderson())),
    "`EAG` takes no `prox`": lambda: solve(prox=Box(0), solver=fx.EAG()),
    "to be a pair": lambda: solve(solver=fx.FLEX(fx.JSymmetric())),
    "needs a `matrix_game`": lambda: solve(solver=fx.ProxFLEX(fx.Pivoting())),
    "`args` must be a tuple": lambda: Problem(identity, args=1.0),
    "`atol`": lambda: solve(atol=-1),
    "`max_steps`": lambda: solve(max_steps=1.5),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_traced_invalid_argument_gives_a_status():
    @jax.jit
    def status(lower, step, rho):
        solver = fx.ProxFLEX(fx.Broyden(), step_size=step, rho=rho, backtracks=0)
        return solve(prox=Box(lower, 1), solver=solver, lipschitz=1).status

    assert status(0.0, 0.5, 0.9) == Status.SUCCESS
    for arguments in [(2.0, 0.5, 0.9), (0.0, 1.5, 0.9), (0.0, 0.5, 1.5)]:
        assert status(*arguments) == Status.NONFINITE


RNG = np.random.default_rng(0)
M6, Q6 = monotone_matrix(RNG, 6, 0.05), RNG.standard_normal(6)


def boxed(dtype, M=M6, q=Q6, z0=0.0, lower=-np.inf, upper=np.inf, **options):
    """All of these share one compiled program for each dtype."""
    M, q, z0 = (np.broadcast_to(dtype(x), s) for x, s in [(M, (6, 6)), (q, 6), (z0, 6)])
    return quiet_solve(fx.problems.affine(M, q, Box(lower, upper)), z0, **options)


@both_dtypes
def test_nan_or_infinity_stops_at_once(dtype):
    for name in ("M", "q", "z0"):
        for bad in (np.nan, np.inf):
            solution = boxed(dtype, lower=-1, upper=1, **{name: bad})
            assert (solution.status, solution.steps) == (Status.NONFINITE, 0)


@both_dtypes
def test_no_solution_is_never_a_success(dtype):
    for z0 in (0, 1e6, 1e12):
        for M, q, lower in [(0, -1, 0), (0, 1, -np.inf), (np.diag([1, 1, 1, 1, 1, 0]), -1, 0)]:
            solution = boxed(dtype, M, q, z0, lower)
            assert not solution.success and solution.steps < 1000
            assert "no solution" in solution.message


@both_dtypes
def test_a_solved_start_succeeds_at_once(dtype):
    starts = [dict(M=0, q=0, z0=3), dict(q=1, lower=0), dict(q=0), dict(M=np.eye(6), q=-2, z0=2)]
    for seed in range(20):
        case = dict(q=np.random.default_rng(seed).standard_normal(6), lower=-seed / 10)
        starts.append(case | dict(z0=boxed(dtype, **case).value))
    for start in starts:
        solution = boxed(dtype, **start)
        assert solution.success and solution.steps == 0 and np.isfinite(solution.residual)


@both_dtypes
def test_units_and_far_starts_change_nothing(dtype):
    answer, tol = np.linalg.solve(M6, -Q6), 1e-7 if dtype == np.float64 else 1e-4
    cases = [dict(M=s * M6, q=s * Q6) for s in (1e-10, 1e10)] + [dict(z0=1e6)]
    for case in cases:
        solution = boxed(dtype, **case)
        assert solution.success
        close(solution.value, answer, tol)
    for units in (1e-10, 1e10):
        close(boxed(dtype, q=units * Q6).value / units, answer, tol)
    origin = boxed(dtype, q=0, z0=1e6)
    assert origin.success
    close(origin.value, np.zeros(6), tol)
    close(boxed(dtype, M=0, q=Q6, lower=-1e5, upper=1e5).value, -1e5 * np.sign(Q6))


@both_dtypes
def test_nonlinear_operators_from_awkward_starts(dtype):
    tol = 1e-8 if dtype == np.float64 else 1e-4
    close(
        fx.solve(Problem(lambda z: jnp.log(z) + 5, Box(1e-6)), dtype(1)).value * np.exp(5).item(),
        1.0,
        tol,
    )
    close(fx.solve(Problem(lambda z: z**3 + z - 2), dtype(1e6)).value, 1.0, tol)


@both_dtypes
def test_a_far_start_with_only_a_penalty(dtype):
    close(fx.solve(Problem(jnp.zeros_like, fx.prox.L1()), np.full(2, 1e12, dtype)).value, [0, 0])


def test_an_unreachable_tolerance_stalls_at_the_best_point():
    # With many unknowns, rounding cannot make every entry of F exactly zero.
    M, q = np.float32(monotone_matrix(RNG, 30, 1.0)), np.float32(np.linspace(-1, 1, 30))
    solution = quiet_solve(fx.problems.affine(M, q), atol=1e-12, history=True)
    assert solution.status == Status.STALLED and solution.steps < 300
    assert "x64" in solution.message
    assert solution.residual == np.nanmin(solution.history.residual) < 1e-5


def test_singular_anderson_systems():
    solver = fx.ProxFLEX(fx.Anderson(memory=20))
    constant = Problem(lambda z: np.array([1.0, -2.0]) + 0 * z, Box(-50, 50), lipschitz=1)
    close(fx.solve(constant, [0, 0], solver).value, np.array([-50, 50]))
    close(fx.solve(Problem(lambda z: z**3 + z - 2), 0, solver).value, 1.0)


@pytest.mark.parametrize("solver", [None, fx.EG()])
def test_broken_assumptions_end_right_or_explained(solver):
    short = quiet_solve(
        Problem(linear, args=(np.float64(M), np.float64(Q)), lipschitz=0.224), [0, 0], solver
    )
    assert np.allclose(short.value, ANSWER) if short.success else "lipschitz" in short.message
    repelled = solve(jnp.negative, z0=1.0, solver=solver)
    assert abs(repelled.value) < 1e-8 if repelled.success else "monoton" in repelled.message
    assert repelled.success or "flexjax.check" in repelled.message


def test_new_data_compiles_nothing_and_is_never_stale(caplog):
    def calls(t):
        q = t * np.array(Q, float)
        by_builder = fx.solve(fx.problems.affine(M, q)).value
        by_args = fx.solve(Problem(lambda z, t: z - t, args=(t,)), 0.0).value
        by_closure = fx.solve(Problem(lambda z: jax.nn.softplus(z) + q), [0, 0]).value
        return by_builder, by_args, np.logaddexp(0, by_closure)

    calls(0.5)
    with jax.log_compiles():
        for t in np.linspace(0.6, 1, 100).tolist():
            close(calls(t), (t * ANSWER, t, -t * np.array(Q)))
    assert not [record for record in caplog.records if "Compiling" in record.message]

    state = {"t": 1.0}
    problem = Problem(lambda z: z - state["t"])
    fx.solve(problem, 0.0, fx.EG())
    state["t"] = 2.0
    close(fx.solve(problem, 0.0, fx.EG()).value, 2.0)


def test_an_operator_without_derivatives():
    def F(z):
        return jax.pure_callback(
            lambda z: np.asarray(M6 @ z + Q6), jax.ShapeDtypeStruct(z.shape, z.dtype), z
        )

    close(fx.solve(Problem(F), np.zeros(6)).value, np.linalg.solve(M6, -Q6))
    with pytest.raises(ValueError, match="forward derivatives"):
        fx.solve(Problem(F), np.zeros(6), fx.FLEX(fx.Newton()))


@pytest.mark.slow
def test_working_memory_grows_no_faster_than_the_unknown():
    solve = jax.jit(lambda q: fx.solve(Problem(lambda z: z**3 + z + q, Box(-1, 1)), 0 * q))
    programs = [solve.lower(np.zeros(10**k)).compile() for k in (4, 5, 6)]
    sizes = np.array([program.memory_analysis().temp_size_in_bytes for program in programs])
    assert np.all(sizes[1:] <= 10 * sizes[:-1])


def test_a_million_unknowns():
    n = 10**6
    problem = lambda t: Problem(lambda z: z**3 + z - t, NonNegative())
    slope = jax.jit(jax.value_and_grad(lambda t: fx.solve(problem(t), jnp.zeros(n)).value.mean()))
    compiled = slope.lower(2.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9
    close(compiled(2.0), (1.0, 0.25))
    for direction in (fx.Newton(), fx.Broyden()):
        with pytest.raises(ValueError, match="dense 1000000"):
            fx.solve(problem(2.0), np.zeros(n), fx.ProxFLEX(direction))
