"""The default solver on problems too large for a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax import Problem
from flexjax.prox import Box, NonNegative

from ..helpers import close, quiet_solve

identity = lambda z: z


def solve(F=identity, prox=None, z0=(1.0, 2.0), solver=None, lipschitz=None, **options):
    z0 = np.array(z0) if isinstance(z0, tuple) else z0
    return quiet_solve(Problem(F, prox, lipschitz=lipschitz), z0, solver, **options)


@pytest.mark.slow
def test_working_memory_grows_no_faster_than_the_unknown():
    solve = jax.jit(lambda q: fx.solve(Problem(lambda z: z**3 + z + q, Box(-1, 1)), 0 * q))
    programs = [solve.lower(np.zeros(10**k)).compile() for k in (4, 5, 6)]
    sizes = np.array([program.memory_analysis().temp_size_in_bytes for program in programs])
    assert np.all(sizes[1:] <= 10 * sizes[:-1])


@pytest.mark.slow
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
