import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from flexjax._linalg.elimination import plan_elimination
from flexjax._linalg.sparse import SparseLU

from ..helpers import close


def patterns():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    skew = sp.random_array((300, 300), density=0.006, rng=np.random.default_rng(0))
    return [sp.kronsum(line, line), skew - skew.T, sp.eye_array(200)]


@pytest.mark.parametrize("matrix", patterns(), ids=["grid", "skew", "diagonal"])
def test_the_factor_agrees_with_superlu(matrix):
    matrix, size = sp.coo_array(matrix), matrix.shape[0]
    plan, b = plan_elimination(*matrix.coords, size), np.random.default_rng(1).standard_normal(size)
    assert len(plan.tail) < size / 3

    @jax.jit
    def both(values):
        factor = SparseLU(values, np.full(size, 0.1), jax.device_put(plan))
        return factor.solve(b), factor.solve(b, transposed=True)

    shifted = (matrix + 0.1 * sp.eye_array(size)).tocsc()
    close(both(matrix.data), (spsolve(shifted, b), spsolve(shifted.T, b)), 1e-9)


def test_a_pattern_that_fills_up_gets_no_plan():
    rows, columns = np.random.default_rng(0).integers(0, 8000, (2, 80_000))
    assert plan_elimination(rows, columns, 8000) is None
