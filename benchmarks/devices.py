"""Compile the jobs with the real compiler for an A100 or a TPU v5e. Nothing runs on either.

`python -m benchmarks.devices cuda` needs JAX 0.12 with `jax-cuda13-pjrt`, `jax-cuda13-plugin`,
`nvidia-cuda-nvcc` and `nvidia-nvvm`, each installed with `--no-deps`. `tpu` needs the `libtpu`
that `jax[tpu]` names. That library asks a cloud's metadata server about its host unless it is told
not to. We tell it, but run it without a network all the same: `unshare -n python -m ...`.
"""

import argparse
import importlib.util
import mmap
import os
import re
import time
from contextlib import nullcontext
from pathlib import Path

WITHOUT_A_DEVICE = dict(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_LOG_DIR="disabled",
)
COUNT = 4096


def absent_device(platform):
    from jax.experimental.topologies import get_topology_desc

    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    # The compiler needs a description of the GPU, and its plugin holds one for each model.
    folder = Path(importlib.util.find_spec("jax_plugins.xla_cuda13").origin).parent
    with (folder / "xla_cuda_plugin.so").open("rb") as file:
        plugin = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        model = re.search(rb"gpu_device_info [{][^\0]*A100-SXM4-80GB[^\0]*", plugin)[0].decode()
    return get_topology_desc(platform="cuda", target_config=model, topology="1x1x1").devices[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=["cuda", "tpu"])
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the jobs' names")
    parser.add_argument("--without-lanes", action="store_true", help="use `jax.vmap` instead")
    options = parser.parse_args()
    os.environ.update(WITHOUT_A_DEVICE)  # JAX reads these as it is imported.
    import jax

    from .jobs import JOBS, arguments
    from .lanes import without_lanes

    sharding = jax.sharding.make_single_device_sharding(absent_device(options.platform))
    print("| job | seconds | fused kernels | loops | scratch memory | data |\n" + "|---" * 6 + "|")
    for name, job in JOBS.items():
        if not any(part in name for part in options.only):
            continue
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)
            for x in arguments(name, COUNT)
        ]
        start = time.process_time()
        with without_lanes() if options.without_lanes else nullcontext():
            program = jax.jit(job.run).lower(*shapes).compile()
        seconds = time.process_time() - start
        text, memory = program.as_text(), program.memory_analysis()
        counts = [str(text.count(word)) for word in (" fusion(", " while(")]
        sizes = memory.temp_size_in_bytes, memory.argument_size_in_bytes
        cells = [name, f"{seconds:.0f}", *counts, *(f"{size / 1e6:.3g} MB" for size in sizes)]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
