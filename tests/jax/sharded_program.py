"""Run by `test_devices.py`, since the number of devices is fixed when JAX starts.

With no argument it uses four CPU devices. With PORT and RANK it is one of two processes.
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

import flexjax as fx  # noqa: E402


def run(fn, data, axis_type):
    """This process's shards of the result, and the collectives in the compiled program."""
    mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("d"))
    data = jax.make_array_from_callback(data.shape, sharding, lambda index: data[index])
    with jax.set_mesh(mesh):
        program = jax.jit(fn).lower(data).compile()
        result = program(data)
    assert all(len(shard.data) == len(data) // 4 for shard in result.addressable_shards)
    collectives = re.findall(r" (all-[a-z-]+|collective-permute)\(", program.as_text())
    return result.addressable_shards, set(collectives)


def value(A):
    x, y = fx.solve(fx.problems.matrix_game(A)).value
    return x @ A @ y


# A diagonal game's strategies are proportional to 1/diagonal, and ∂value/∂A = xyᵀ.
diagonals = np.random.default_rng(0).uniform(1, 2, (8, 3))
play = 1 / diagonals / np.sum(1 / diagonals, axis=1, keepdims=True)
for axis_type in [AxisType.Auto] if sys.argv[1:] else [AxisType.Auto, AxisType.Explicit]:
    gradient = jax.grad(lambda A: jax.vmap(value)(A).sum())
    shards, collectives = run(gradient, diagonals[:, :, None] * np.eye(3), axis_type)
    assert not collectives, collectives
    for shard in shards:
        np.testing.assert_allclose(
            shard.data, (play[:, :, None] * play[:, None])[shard.index], atol=1e-8
        )


def large(t):
    return fx.solve(fx.Problem(lambda z: z**3 + z - t, fx.prox.Box(-9, 9)), jnp.zeros_like(t)).value


z = np.linspace(-1, 1, 4096)
shards, collectives = run(jax.grad(lambda t: large(t).sum()), z**3 + z, AxisType.Auto)
assert collectives == {"all-reduce"}, collectives
for shard in shards:
    np.testing.assert_allclose(shard.data, 1 / (3 * z**2 + 1)[shard.index], atol=1e-6)
print("done")
