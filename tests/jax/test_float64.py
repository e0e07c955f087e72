"""Float64 inside a float32 program. Hilbert's matrix shows it: float32 alone loses every digit."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec

import flexjax as fx
from flexjax._jax.float64 import CannotWiden, in_float64, widened

from ..helpers import close, f32

H, B = f32(1 / (1 + np.arange(7)[:, None] + np.arange(7))), np.ones(7, f32)
TRUTH = np.linalg.solve(np.float64(H), np.float64(B))


@pytest.fixture(autouse=True)
def as_users_have_it():
    with jax.enable_x64(False):
        yield
        assert jnp.zeros(1).dtype == f32


def inverse(b):
    return in_float64(lambda b: jnp.linalg.solve(np.float64(H), b.astype("float64")), b, like=b)


@jax.custom_jvp
def solve(b):
    return inverse(b)


@solve.defjvp
def _(primals, tangents):
    linear = lax.custom_linear_solve(
        lambda x: jnp.dot(H, x), *tangents, lambda _, b: inverse(b), symmetric=True
    )
    return solve(*primals), linear


def in_scan(fn, b):
    return lax.scan(lambda b, _: (b, fn(b)), b, length=2)[1][0]


def sharded(b):
    mesh, each = jax.make_mesh((1,), ("d",), (jax.sharding.AxisType.Auto,)), PartitionSpec("d")
    options = dict(mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
    return jax.jit(jax.shard_map(jax.vmap(solve), **options))(b[None])[0]


COMPOSITIONS = {
    "eager": solve,
    "jit": jax.jit(solve),
    "vmap": lambda b: jax.vmap(jax.jit(solve), 1, 1)(np.c_[b, 2 * b])[:, 0],
    "two vmaps": lambda b: jax.jit(jax.vmap(jax.vmap(solve)))(np.tile(b, (2, 3, 1)))[1, 2],
    "grad": jax.grad(lambda b: solve(b).sum()),
    "hessian": lambda b: np.float64(jax.hessian(lambda b: solve(b)[0] * b.sum())(b))[0, 0] / 2,
    "scan": lambda b: in_scan(solve, b),
    "checkpoint": jax.grad(lambda b: in_scan(jax.checkpoint(solve), b).sum()),
    "shard_map": sharded,
    "export": lambda b: jax.export.deserialize(
        jax.export.export(jax.jit(solve))(b).serialize()
    ).call(b),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_it_composes(name):
    expected = np.linalg.inv(np.float64(H))[0, 0] if name == "hessian" else TRUTH
    np.testing.assert_allclose(COMPOSITIONS[name](B), expected, rtol=1e-6)


CACHED = """
import sys, jax, flexjax as fx
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
bowl = fx.problems.composite(lambda x: (x - 2) ** 4)
assert abs(fx.solve(fx.problems.constrained(bowl, 0.0, ineq=lambda x: x - 1)).value.z - 1) < 1e-6
print(events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_finds_it_in_the_persistent_cache(tmp_path):
    misses = [int(subprocess.check_output([sys.executable, "-c", CACHED, tmp_path])) for _ in "12"]
    assert misses[0] > 0 == misses[1]


AWKWARD = {
    "rollout": lambda z, d: lax.scan(lambda x, u: (x + jnp.sin(x) * u,) * 2, d, z)[1].sum(0),
    "rules": lambda z, d: jax.nn.softmax(z * d) + jax.nn.relu(z) + jax.nn.softplus(z),
    "gradient": lambda z, d: jax.grad(lambda z: jnp.linalg.norm(z[::-1] - d) + z.cumsum().max())(z),
    "branch": lambda z, d: lax.cond(z[0] > 0, jnp.exp, jnp.cos, z * d),
    "sort": lambda z, d: jnp.sort(z * d).at[1].set(z @ d),
    "solve": lambda z, d: jnp.linalg.solve(jnp.diag(d) + jnp.outer(z, z), d),
    "fft": lambda z, d: jnp.fft.fft(z * d).real,
}


@pytest.mark.parametrize("name", AWKWARD)
def test_a_widened_trace_is_the_function_in_float64(name):
    both = lambda z, d: jnp.stack(jax.jvp(lambda z: AWKWARD[name](z, d), (z,), (z,)))
    data = f32([[0.3, 0.7, -0.2], [0.5, -1.25, 2]])
    traced = jax.make_jaxpr(both)(*data)
    with jax.enable_x64():
        close(jaxpr_as_fun(widened(traced))(*np.float64(data)), both(*np.float64(data)), 1e-13)


@jax.custom_jvp
def on_the_host(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="sequential")


on_the_host.defjvp(lambda x, dx: (on_the_host(*x), on_the_host(*x) * dx[0]))


def with_noise(x):
    return jnp.exp(x) + 0 * jax.random.uniform(jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize("exp", [on_the_host, with_noise])
def test_a_function_that_cannot_be_widened_still_solves(exp):
    with pytest.raises(CannotWiden):
        widened(jax.make_jaxpr(exp)(B))

    def root(t):
        problem = fx.Problem(lambda z: exp(z) - t)
        solution = fx.solve(fx.problems.constrained(problem, 0 * t, eq=lambda z: z[0] - z[1]))
        return solution.value.z[0], solution.success

    (value, success), slope = jax.value_and_grad(root, has_aux=True)(f32([2, 4]))
    assert success
    close((value, slope), [np.log(3), 1 / 6, 1 / 6], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3"])
def test_a_function_with_jaxs_newer_rules_still_solves(flag):
    if flag not in jax.config.values:
        pytest.skip(f"This JAX has no `{flag}`.")
    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        loss = fx.problems.composite(lambda x: jax.checkpoint(jax.nn.softplus)(-x))
        value = fx.solve(fx.problems.constrained(loss, 0.0, ineq=lambda x: x - 1)).value
    finally:
        jax.config.update(flag, before)
    close((value.z, value.ineq), [1, 1 / (1 + np.e)], 1e-5)


@pytest.mark.parametrize("algorithm", ["TF32_TF32_F32", "BF16_BF16_F32"])
def test_a_narrow_algorithm_for_products_does_not_reach_float64(algorithm):
    def nearest(target):
        distance = fx.problems.composite(lambda z: jnp.sum((H @ z - target) ** 2))
        return fx.solve(fx.problems.constrained(distance, B, ineq=lambda z: B @ z - 1)).value.z

    with jax.default_matmul_precision(algorithm):
        traced = jax.jit(jax.grad(lambda target: nearest(target)[0])).trace(B)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    wide = [line for line in text.splitlines() if "dot_general" in line and "f64>" in line]
    assert wide and not any("algorithm" in line for line in wide)


def test_a_result_is_rounded_by_an_operation_that_no_compiler_deletes():
    text = jax.jit(inverse).lower(B).as_text()
    assert "reduce_precision" in text and "e8m23" in text


@pytest.mark.slow
def test_a_function_that_prints(capsys):
    def F(z):
        jax.debug.print("called")
        return z - 2

    problem = fx.problems.constrained(fx.Problem(F), 0.0, ineq=lambda z: z - 1)
    close(jax.block_until_ready(fx.solve(problem)).value.z, 1, 1e-6)
    jax.effects_barrier()
    assert "called" in capsys.readouterr().out
