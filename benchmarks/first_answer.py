"""Processor seconds from the call to the first result, each job in a new process with no cache.

`python -m benchmarks.first_answer --beside FOLDER` also times the checkout in that folder.
"""

import argparse
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve()
COUNT = 256


def measure(name, is_jitted):
    import jax

    # By its path, so that the jobs are the same whichever checkout gives flexjax.
    jobs = runpy.run_path(str(HERE.with_name("jobs.py")))
    run, data = jobs["JOBS"][name].run, jax.device_put(jobs["arguments"](name, COUNT))
    start = time.process_time()
    jax.block_until_ready((jax.jit(run) if is_jitted else run)(*data))
    return time.process_time() - start


def in_new_process(checkout, name, is_jitted):
    environment = os.environ | dict(PYTHONPATH=str(checkout), JAX_ENABLE_COMPILATION_CACHE="0")
    command = [sys.executable, "-P", HERE, "--measure", name, *["--no-jit"] * (not is_jitted)]
    found = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return float(found.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another checkout")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the jobs' names")
    parser.add_argument("--no-jit", action="store_true", help="leave out the outer `jit`")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(measure(options.measure, not options.no_jit))
        return

    from .jobs import JOBS

    checkouts = [HERE.parents[1], *([options.beside.resolve()] if options.beside else [])]
    for name in JOBS:
        if any(part in name for part in options.only):
            folders = checkouts[:1] if "`" in name else checkouts  # It names a newer solver.
            times = [in_new_process(folder, name, not options.no_jit) for folder in folders]
            ratio = [f"{times[1] / times[0]:.1f}"] if len(times) > 1 else []
            print("|", " | ".join([name, *(f"{t:.1f} s" for t in times), *ratio]), "|", flush=True)


if __name__ == "__main__":
    main()
