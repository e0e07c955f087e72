"""Small solves that compile into one CPU kernel, and those that must not be asked to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import flexjax as fx
from flexjax._jax import one_kernel as _one_kernel

from ..helpers import close, monotone_matrix

RNG = np.random.default_rng(0)
M, ROOT = monotone_matrix(RNG, 8, strength=1.0), RNG.standard_normal(8)
TALL = RNG.standard_normal((600, 8)) / 600


def many_primitives(z):
    a, small = jnp.abs(z) + 1, z / 9
    unary = jnp.sin, jnp.cos, jnp.exp, jnp.exp2, jnp.expm1, jnp.tanh, jnp.square, jnp.cumsum
    unary += jnp.ceil, jnp.floor, jnp.sign, jnp.flip, jnp.copy, lax.erf, lax.logistic
    terms = [f(small) for f in unary] + [f(a) for f in (jnp.log, jnp.log1p, jnp.log2, lax.rsqrt)]
    terms += jnp.arctan2(z, a), a**small, lax.rem(z, a), lax.clamp(0.0, z, 1.0), z[z.argmax()] * z
    terms += jnp.pad(z, 1)[2:], jnp.tile(z[:4], 2), jnp.prod(small) * z
    terms += lax.scan(lambda total, x: (total + x, total), z[0], z)[1], M @ z, z @ M
    return jnp.stack(terms).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "merges"),
    [
        (many_primitives, True),
        (jnp.sort, False),
        (lambda z: z[np.arange(8) // 2], False),
        (lambda z: z.at[np.array([0, 0, 3])].add(z[:3]), False),
        (lambda z: (M @ jnp.outer(z, z))[0], False),
        (lambda z: jnp.sum(jnp.tanh(TALL * z[None])) * z, False),
        (lambda z: jnp.linalg.solve(M, z), False),
    ],
    ids=["plain", "sort", "gather", "scatter", "matrix product", "long sum", "LAPACK"],
)
def test_only_a_step_that_needs_no_library_is_merged(term, merges):
    F = lambda z, shift: M @ z + 1e-3 * term(z) - shift
    solve = lambda shift: fx.solve(fx.Problem(F, args=(shift,)), ROOT + 1e-3, fx.EG(step_size=0.2))
    shift = jax.jit(F)(ROOT, 0.0)
    lowered = jax.jit(solve).lower(shift)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (merges and _one_kernel._MUST_ASK)
    solution = lowered.compile()(shift)
    assert solution.success
    close(solution.value, ROOT)


@pytest.mark.parametrize("solver", [None, fx.ProxFLEX(fx.Anderson())], ids=["Newton", "Anderson"])
def test_small_directions_call_no_library(solver):
    problem = fx.Problem(lambda z: M @ z + jnp.tanh(z), fx.prox.Box(0, 1))
    text = jax.jit(lambda z0: fx.solve(problem, z0, solver)).lower(ROOT).as_text()
    assert "lapack" not in text and ("xla_cpu_small_call" in text) == _one_kernel._MUST_ASK


@pytest.mark.parametrize(
    "idle",
    [lambda t: np.ones(2), lambda t: t, lambda t: jnp.zeros(0) * t],
    ids=["constant", "repeated", "empty"],
)
def test_data_that_the_compiler_finds_unused(idle):
    """Constant, repeated or empty: XLA would abort the process if a kernel lost its argument."""
    F = lambda z, t, idle: 2 * z - t * jnp.prod(idle**0.0)
    solve = lambda t: fx.solve(fx.Problem(F, args=(t, idle(t))), 0.0, fx.EG(step_size=0.2))
    close(jax.jit(lambda t: solve(t).value)(3.0), 1.5)


@pytest.mark.slow
def test_a_solve_runs_with_jit_disabled():
    with jax.disable_jit():
        close(fx.solve(fx.Problem(lambda z: 2 * z - 1), 0.0).value, 0.5)
