"""However a matrix is stored, the builders must see its dense form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import flexjax as fx
from flexjax._util.inputs import real_array
from flexjax._util.matrices import dense, row_squares

from ..helpers import close, f32, solved

PAYOFFS = np.array([[10, 6], [6, 10], [1, 1]])
TALLIES = np.repeat(np.argwhere(PAYOFFS), PAYOFFS.ravel(), axis=0)


def test_a_game_tallied_from_ones_keeps_off_an_illegal_row():
    A = sp.coo_array((np.ones(len(TALLIES), f32), tuple(TALLIES.T)))
    problem = fx.problems.matrix_game(A, legal=([True, True, False], None))
    value = solved(problem, solver=fx.EG())
    close((value, fx.measures.game_value(problem, value)), [0.5, 0.5, 0, 0.5, 0.5, 8], 1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_entries_are_summed_and_padding_is_dropped(wrap):
    indices = jnp.array([[1, 0], [0, 1], [2, 2], [1, 0], [-1, -2], [0, 1], [0, 0]])
    data = jnp.array([1, 1e6, np.nan, 2, 4, -1e6, 3])
    squares = lambda x, at: row_squares(real_array(BCOO((x, at), shape=(2, 2)), "A"), jnp.ones(2))
    close(wrap(squares)(data, indices), [9, 49])
    slopes = wrap(jax.grad(lambda *a: squares(*a).sum()))(data, indices)
    close(slopes, [14, 0, 0, 14, 14, 0, 6])


@pytest.mark.parametrize(
    ("entry", "total"),
    [(np.True_, 1), (np.int8(100), 300), (np.int64(2**40), 3 * 2**40), (jnp.bfloat16(255), 765)],
)
def test_entries_are_summed_without_overflow(entry, total):
    data, indices = np.full(3, entry), np.zeros((3, 2), int)
    close(real_array(BCOO((data, indices), shape=(1, 1)), "A").data, total)
    if data.dtype != jnp.bfloat16:
        with jax.enable_x64(False):
            close(real_array(sp.coo_array((data, tuple(indices.T))), "A").data, float(total))


def test_known_indices_stay_known_under_jit():
    indices = jnp.asarray(TALLIES)

    def build(data):
        with jax.ensure_compile_time_eval():
            A = BCOO((data, indices), shape=(3, 2))
        F = fx.problems.quadratic_program(np.eye(2), np.zeros(2), A).F
        assert F.pattern() is not None
        return F.A.data, F.P.data

    close(jax.jit(build)(jnp.ones(len(TALLIES))), (PAYOFFS, np.eye(2)))


def test_the_gallery_takes_padding():
    X = np.eye(30, 20)
    problem = fx.gallery.sparse_logistic(BCOO.fromdense(X, nse=25), np.ones(30), 1.0)
    close(problem.F(jnp.zeros(20)), np.full(20, -0.5))


@pytest.mark.parametrize("layout", [{"n_batch": 1}, {"n_batch": 2}, {"n_dense": 1}, {"n_dense": 2}])
def test_every_layout_is_read(layout):
    M = np.array([[2.0, 1], [0, 3]])
    stored, q = BCOO.fromdense(M, **layout), np.zeros(2)
    read = lambda M: row_squares(fx.problems.affine(M, q).F.M, jnp.ones(2))
    close((read(stored), jax.jit(read)(stored)), [5, 9, 5, 9])
    close(dense(real_array(BCSR.fromdense(M[None], n_batch=1), "A")), M)


@pytest.mark.parametrize("store", [jnp.asarray, BCOO.fromdense])
@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_raised_and_lowers_nothing(store, half):
    M, q = store(jnp.eye(2, dtype=half)), -f32([1.003, 257])
    for wide in (q, q.astype(float)):
        F = fx.problems.affine(M, wide).F
        assert F.M.dtype == F.q.dtype == wide.dtype and np.array_equal(F.q, q)
    for problem in (
        fx.problems.affine(M, q.tolist()),
        fx.problems.quadratic_program(M, q, M, 0, 1.003),
        fx.problems.matrix_game(M, legal=(None, None)),
        fx.problems.normal_form([M, M]),
        fx.problems.sequence_form(M, M, q, M, q),
        fx.gallery.sparse_logistic(M, [0, 1], 1.0),
    ):
        leaves = jax.tree.leaves((problem.F, problem.start))
        assert {x.dtype for x in leaves if x.dtype.kind not in "bi"} == {np.dtype(f32)}
