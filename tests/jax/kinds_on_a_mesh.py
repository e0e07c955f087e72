"""Run by `test_devices.py`, with the kinds' names: each on a mesh, with its gradient.

The batch is sharded over an automatic axis, an explicit one, and a mesh with one of each. It must
give what one device gives. On the first two it communicates only to add up the gradient in shared
data.
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)

import flexjax as fx  # noqa: E402
from benchmarks import jobs  # noqa: E402
from flexjax import problems  # noqa: E402

RNG, COUNT = np.random.default_rng(0), 32
Auto, Explicit = AxisType.Auto, AxisType.Explicit
MESHES = [((4,), (Auto,)), ((4,), (Explicit,)), ((2, 2), (Explicit, Auto))]
W = np.float32(0.8 * np.linalg.qr(RNG.standard_normal((64, 64)))[0])


def normal(*shape):
    return RNG.standard_normal((COUNT, *shape), "f")


def general_sum(U):
    return fx.solve(problems.normal_form(U, temperature=1.0)).value[0]


def layer(x, M):
    return fx.solve(problems.affine(jnp.eye(64) + M, -x, fx.prox.NonNegative())).value


def network(x, W):
    F = lambda z: z - jnp.tanh(W @ z + x)
    return fx.solve(fx.Problem(F), jnp.zeros(64), fx.FLEX(fx.Anderson(5))).value


def disc(target):
    distance = problems.composite(lambda z: jnp.sum((z - target) ** 2))
    return fx.solve(problems.constrained(distance, jnp.zeros(2), ineq=lambda z: z @ z - 1)).value.z


def own_prox(t):
    prox = fx.prox.Projection(lambda v: jnp.maximum(v, t[0] - 3))
    return fx.solve(fx.Problem(lambda z: z**3 + z - t, prox), jnp.zeros(3)).value


def nested(costs):
    return jax.vmap(jobs.market)(costs)


# Each has a function of one member, the members' own data, and any that they share.
KINDS = {
    "exact": (jobs.play(0), [normal(4, 4)], []),
    "logit": (jobs.play(0.5), [normal(4, 4)], []),
    "general-sum": (general_sum, [normal(2, 3, 3)], []),
    "program": (jobs.program, jobs.draw_programs(RNG, COUNT), []),
    "shared-program": (jobs.program, [normal(10)], [x[0] for x in jobs.draw_programs(RNG, 1)[1:]]),
    "layer": (layer, [normal(64)], [W]),
    "market": (jobs.market, [10 + normal(4)], []),
    "network": (network, [normal(64)], [W]),
    "constrained": (disc, [3 + normal(2)], []),
    "prox": (own_prox, [normal(3)], []),
    "nested": (nested, [10 + normal(2, 3)], []),
}


def check(name):
    solve, own, shared = KINDS[name]
    batch = jax.vmap(solve, (0,) * len(own) + (None,) * len(shared))

    def run(*data):
        values, pull = jax.vjp(batch, *data)
        return values, *pull(jnp.cos(values))

    expected = jax.jit(run)(*own, *shared)
    for shape, axis_types in MESHES:
        mesh = jax.make_mesh(shape, ("d", "e")[: len(shape)], axis_types)
        place = lambda x, *spec: jax.device_put(x, NamedSharding(mesh, PartitionSpec(*spec)))  # noqa: B023
        data = *(place(x, "d") for x in own), *map(place, shared)
        with jax.set_mesh(mesh):
            program = jax.jit(run).lower(*data).compile()
            found = program(*data)
        text = program.as_text()
        if name == "general-sum":  # Its derivative runs the prox's loop, which shares a flag.
            text = text.replace("pred[] all-reduce", "")
        collectives = set(re.findall(r" (all-[a-z-]+|collective-permute)\(", text))
        assert len(shape) > 1 or collectives <= ({"all-reduce"} if shared else set()), collectives
        assert len(found[0].addressable_shards[0].data) == COUNT // shape[0]
        for x, y in zip(found, expected, strict=True):
            np.testing.assert_allclose(x, y, rtol=0, atol=1e-3 * max(np.abs(y).max(), 1))


for name in sys.argv[1:] or KINDS:
    check(name)
    print(name, flush=True)
print("done")
