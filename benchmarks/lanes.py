"""What lanes gain over `jax.vmap` on a CPU: `python -m benchmarks.lanes`.

Each job runs in the CPU's own schedule if that has lanes, and in the accelerators', which always
has. `python -m benchmarks.devices --without-lanes` has the same comparison for their compilers.
"""

import argparse
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax

from flexjax._schedule import batching, blocks, float64

from .jobs import JOBS, arguments
from .timing import clock, compiled

IN_LANES_ON_A_CPU = "logit games, gradient", "a layer, gradient"
UNBATCHED = "a market, gradient", "a sparse QP, gradient"


@contextmanager
def without_lanes():
    by_vmap = lambda member, batched, *leaves: jax.vmap(member, blocks.axes(batched))(*leaves)
    with ExitStack() as patches:
        for module in (batching, blocks, float64):
            patches.enter_context(patch.object(module, "in_lanes", by_vmap))
        yield


def seconds(name, count):
    jax.clear_caches()
    data = jax.device_put(arguments(name, count))
    return clock(compiled(JOBS[name].run, *data)[0], *data)[1]


def compare(label, name, count):
    in_lanes = seconds(name, count)
    with without_lanes():
        by_vmap = seconds(name, count)
    times = f"{1e3 * in_lanes:.3g} ms | {1e3 * by_vmap:.3g} ms"
    print(f"| {label} | {name} | {times} | {by_vmap / in_lanes:.2g} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=512, help="members of a batch")
    count = parser.parse_args().count
    for name in IN_LANES_ON_A_CPU:
        compare("CPU", name, count)
    with patch.object(jax.lax, "platform_dependent", lambda *x, default, **_: default(*x)):
        for name in JOBS:
            if name not in UNBATCHED:
                compare("accelerators", name, count)


if __name__ == "__main__":
    main()
