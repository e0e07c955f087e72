"""What users type: awkward forms and bad arguments."""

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

from ..helpers import close, linear, quiet_solve

M, Q, ANSWER = [[2, 1], [-1, 2]], [-4, -3], np.array([1.0, 2.0])
identity = lambda z: z


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [identity, np.array, jnp.array, pd.DataFrame, scipy.sparse.csr_matrix,
     lambda M: sparse.BCOO.fromdense(jnp.array(M))],
)  # fmt: skip
def test_forms_of_a_matrix(form):
    close(fx.solve(fx.problems.affine(form(M), pd.Series(Q))).value, ANSWER)
    x, _ = fx.solve(fx.problems.matrix_game(form([[2, -1], [-1, 1]]))).value
    close(x, np.array([0.4, 0.6]))


@pytest.mark.slow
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
