"""flexjax beside JAX's own tools: debugging, export, named axes and sparse formats."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental import sparse

import flexjax as fx

from ..helpers import close

M, Q, ANSWER = np.array([[2.0, 1], [-1, 2]]), np.array([-4.0, -3]), np.array([1.0, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [fx.ProxFLEX(fx.Anderson(2), backtracks=1), None], ids=["Anderson", "default"]
)
def test_f_never_sees_a_nan_of_ours(solver):
    """Lineax raises on a NaN. With `Unrolled` a batch runs the trials that a member skips."""

    def solve(q):
        F = lambda z: lx.linear_solve(lx.MatrixLinearOperator(jnp.asarray(M)), z + q).value
        return fx.solve(fx.Problem(F), np.zeros(2), solver, adjoint=fx.Unrolled(), max_steps=60)

    q = np.stack([Q, 0 * Q])
    close(jax.vmap(solve)(q).value, -q)


@pytest.mark.slow
def test_the_cache_holds_no_data_and_no_tracer():
    def solve(q):
        return fx.solve(fx.Problem(lambda z: z + jax.nn.relu(z) + q), np.zeros(2), fx.EG()).value

    alive = []
    for k in range(1, 6):
        q = jnp.asarray(k * Q)
        alive.append(weakref.ref(q))
        close(solve(q), -k * Q / 2)
    del q
    gc.collect()
    assert not any(reference() is not None for reference in alive)
    with jax.checking_leaks():
        close(jax.jit(solve)(Q), -Q / 2)


CALL_ON_TWO_DEVICES = """
import sys, jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
import flexjax
mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))
q = jax.device_put(np.float32([-4, -3]), NamedSharding(mesh, PartitionSpec("d")))
solution = jax.jit(jax.export.deserialize(bytearray(sys.stdin.buffer.read())).call)(q)
assert solution.success and solution.history.residual.shape == (200,)
np.testing.assert_allclose(solution.value.z, [1, 2], atol=1e-4)
"""


@pytest.mark.slow
def test_an_export_returns_a_solution_and_takes_sharded_input():
    def solve(q):
        problem = fx.problems.constrained(fx.problems.affine(M, q), None, ineq=lambda z: z[0] - 9)
        return fx.solve(problem, solver=fx.EG(step_size=0.3), history=True, max_steps=200)

    with jax.enable_x64(False):
        stored = jax.export.export(jax.jit(solve))(np.float32(Q)).serialize()
    command = [sys.executable, "-c", CALL_ON_TWO_DEVICES]
    result = subprocess.run(command, input=stored, capture_output=True, timeout=200)
    assert result.returncode == 0, result.stderr.decode()


def test_a_collective_over_the_batch_is_refused_with_the_reason():
    solve = lambda q: fx.solve(fx.Problem(lambda z: z + jax.lax.pmean(z, "i") - q), 0.0)
    with pytest.raises(ValueError, match="Coupled members are one problem"):
        jax.vmap(solve, axis_name="i")(Q)


@pytest.mark.parametrize(
    "convert",
    [sparse.coo_fromdense, sparse.csr_fromdense, sparse.CSC.fromdense, sparse.BCSR.fromdense],
    ids=["COO", "CSR", "CSC", "BCSR"],
)
def test_every_sparse_format(convert):
    problem = fx.problems.affine(convert(jnp.asarray(M)), Q)
    close(fx.solve(problem, solver=fx.EG()).value, ANSWER)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_history_under_debug_nans(wrap):
    solve = lambda q: fx.solve(
        fx.problems.affine(M, q), None, fx.GRAAL(), history=True, max_steps=400
    )
    with jax.debug_nans(True):
        solution = wrap(solve)(Q)
    close(solution.value, ANSWER)
    assert np.isinf(solution.history.residual[-1])


def test_a_matrix_free_derivative_stays_in_float32_under_x64():
    def first(q):
        problem, adjoint = fx.problems.affine(np.float32(M), q), fx.Implicit(matrix_free=True)
        return fx.solve(problem, solver=fx.EG(), adjoint=adjoint).value[0]

    lowered = jax.jit(jax.grad(first)).lower(np.float32(Q))
    assert "xf64>" not in lowered.as_text()
    close(lowered.compile()(np.float32(Q)), -np.linalg.inv(M)[0], 1e-5)


def test_a_float32_derivative_of_an_f_that_computes_in_float64():
    def first(q):
        F = lambda z: (M @ jnp.sinh(z.astype(float) * 0.1)).astype(z.dtype) + q
        adjoint = fx.Implicit(matrix_free=True)
        return fx.solve(fx.Problem(F), np.zeros(2, "f"), fx.EG(), adjoint=adjoint).value[0]

    close(jax.grad(first)(np.float32(Q)), -10 * np.linalg.inv(M)[0] / 2**0.5, 1e-4)
