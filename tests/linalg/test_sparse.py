import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import flexjax as fx
from flexjax._linalg import elimination
from flexjax._linalg.elimination import plan_elimination
from flexjax._linalg.sparse import sparse_lu

from ..helpers import close


def band(size, width):
    offsets = np.arange(-width, width + 1)
    return sp.diags_array(list(np.sign(offsets) + 0.0), offsets=offsets, shape=(size, size)).tocoo()


def patterns():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    skew = sp.random_array((300, 300), density=0.006, rng=np.random.default_rng(0))
    return [sp.kronsum(line, line), skew - skew.T, sp.eye_array(200), band(3000, 3)]


def check_factor(matrix, plan):
    size = matrix.shape[0]
    b = np.random.default_rng(1).standard_normal(size)

    @jax.jit
    def both(values):
        factor = sparse_lu(values, np.full(size, 0.1), jax.device_put(plan))[0]
        return factor.solve(b), factor.solve(b, transposed=True)

    shifted = (matrix + 0.1 * sp.eye_array(size)).tocsc()
    close(both(matrix.data), (spsolve(shifted, b), spsolve(shifted.T, b)), 1e-9)


@pytest.mark.parametrize("matrix", patterns(), ids=["grid", "skew", "diagonal", "band"])
def test_the_factor_agrees_with_superlu(matrix):
    matrix = sp.coo_array(matrix)
    plan = plan_elimination(*matrix.coords, matrix.shape[0])
    assert len(plan.tail) < matrix.shape[0] / 3
    check_factor(matrix, plan)


def test_a_band_is_eliminated_in_few_rounds():
    # From its two ends, it would take 10,000 rounds of a chunk each.
    assert len(plan_elimination(*band(20_000, 6).coords, 20_000).edges) < 1000


def test_a_band_too_long_for_few_rounds_is_eliminated_along_its_length(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_UPDATES", 50_000)
    order = np.random.default_rng(0).permutation(5000)
    matrix = band(5000, 3).tocsr()[order][:, order].tocoo()
    check_factor(matrix, plan_elimination(*matrix.coords, 5000))


def saddle(A):
    """The matrix of a linear program's equations, and which of its unknowns are multipliers."""
    matrix = sp.block_array([[None, A.T], [-A, None]]).tocoo()
    return matrix, np.arange(sum(A.shape)) >= A.shape[1]


def test_a_tiny_shift_on_the_multipliers_loses_no_digits():
    A = sp.diags_array([-0.3, 1.0], offsets=[0, 1], shape=(200, 201))
    matrix, is_dual = saddle(sp.vstack([A, sp.eye_array(1, 201)]))
    diagonal, b = np.where(is_dual, 1e-13, 1e-6), np.random.default_rng(0).standard_normal(402)
    plan = jax.device_put(plan_elimination(*matrix.coords, 402, is_dual))
    found = jax.jit(lambda values: sparse_lu(values, diagonal, plan)[0].solve(b))(matrix.data)
    close(found, spsolve((matrix + sp.diags_array(diagonal)).tocsc(), b), 1e-7)


def test_multipliers_do_not_wait_for_an_unknown_that_is_in_every_row():
    matrix, is_dual = saddle(sp.hstack([sp.eye_array(500), np.ones((500, 1))]))
    assert len(plan_elimination(*matrix.coords, 1001, is_dual).tail) <= 16


def test_multipliers_do_not_wait_for_unknowns_that_are_linked_to_each_other():
    A = sp.diags_array([-0.3, 1.0], offsets=[0, 1], shape=(200, 201))
    matrix, is_dual = saddle(A)
    matrix = (matrix + sp.block_diag([abs(band(201, 1)), sp.coo_array((200, 200))])).tocoo()
    plans = (plan_elimination(*matrix.coords, 401, marks) for marks in (is_dual, None))
    np.testing.assert_array_equal(*(plan.edges for plan in plans))


def test_a_repeated_row_leaves_the_factor_finite():
    matrix, is_dual = saddle(sp.coo_array(np.ones((2, 600))))
    plan = jax.device_put(plan_elimination(*matrix.coords, 602, is_dual))
    solve = lambda values: sparse_lu(values, np.full(602, 2.0**-42), plan, True)[0].solve(
        np.ones(602)
    )
    assert np.isfinite(jax.jit(solve)(matrix.data)).all()


def test_padding_makes_no_nan():
    matrix = band(200, 2)
    plan = jax.device_put(plan_elimination(*matrix.coords, 200))
    with jax.debug_nans(), jax.debug_infs():
        sparse_lu(matrix.data, np.ones(200), plan)[0].solve(np.ones(200))


def test_a_sparse_gradient_under_debug_nans():
    M = band(200, 2) + 4 * sp.eye_array(200)
    total = lambda q: fx.solve(fx.problems.affine(M, q), solver=fx.EG()).value.sum()
    with jax.debug_nans():
        close(jax.grad(total)(np.ones(200)), -spsolve(M.T.tocsc(), np.ones(200)), 1e-6)


def test_a_pattern_that_fills_up_gets_no_plan():
    rows, columns = np.random.default_rng(0).integers(0, 8000, (2, 80_000))
    assert plan_elimination(rows, columns, 8000) is None
