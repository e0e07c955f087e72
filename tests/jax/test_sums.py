"""Long vectors are summed in runs. The reference is Python's exactly rounded sum."""

import math

import jax
import numpy as np
import pytest

from flexjax._jax.sums import maxima, sums


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1024, 1025, 4096, 100_003])
def test_sums_count_every_entry_of_every_row_and_round_little(size, dtype):
    terms = np.random.default_rng(size).uniform(1, 2, (2, 3, size)).astype(dtype)
    terms[..., -1] = size  # losing the last entry must show
    for term, found in zip(terms, jax.jit(sums)(*terms), strict=True):
        assert found.dtype == dtype
        exact = [math.fsum(row) for row in term.tolist()]
        np.testing.assert_allclose(found, exact, rtol=32 * np.finfo(dtype).eps)


def test_a_long_sum_has_its_derivative():
    x = np.linspace(-1, 1, 1027)
    gradient = jax.jit(jax.grad(lambda x: sum(sums(x**2, 3 * x))))(x)
    np.testing.assert_allclose(gradient, 2 * x + 3, rtol=1e-14)


@pytest.mark.parametrize("reduce, expected", [(sums, np.sum), (maxima, np.max)])
def test_no_kernel_reduces_more_arrays_than_fit_in_a_gpus_shared_memory(reduce, expected):
    terms = np.random.default_rng(0).random((11, 40))
    np.testing.assert_allclose(reduce(*terms), expected(terms, axis=1))
    kernels = [x for x in jax.make_jaxpr(reduce)(*terms).eqns if x.primitive.name == "reduce"]
    assert kernels and all(len(x.outvars) * 32 * 33 * 8 <= 48 * 1024 for x in kernels)
