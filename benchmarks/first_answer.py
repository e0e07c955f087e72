"""Processor seconds from the call to the first result, each job in a new process with no cache.

`python -m benchmarks.first_answer --beside FOLDER` also times the checkout in that folder.
`--peers` also times other libraries on the same data, in the same run.
"""

import argparse
import math
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve()
COUNT = 256


def peers():
    """For some jobs, the same work by other libraries. Each entry makes the function to time."""
    import jax
    import numpy as np
    import qpax

    from benchmarks import games, jobs, layers

    def of_programs(solve):
        no_equations, ones = (np.zeros((0, 10), "f"), np.zeros(0, "f")), np.ones(12, "f")
        return jax.vmap(jobs.slope(lambda q, P, A: solve(P, q, *no_equations, A, ones)))

    lean = dict(tolerance=1e-4, l_inf_ruiz_iterations=0, adaptive_step_size=False)
    by_jaxopt = lambda M, X: layers.jaxopt_layer(M, X, 1e-5, "solve_normal_cg")
    return {
        "exact games": {"MPAX": lambda: jax.vmap(lambda A: games.mpax(A, **lean))},
        "dense QPs, gradient": {
            "qpax": lambda: of_programs(qpax.solve_qp_primal),
            "Moreau": lambda: of_programs(layers.moreau_for(10, 0, 12)),
        },
        "a layer, gradient": {"JAXopt": lambda: jobs.slope(by_jaxopt)},
    }


def measure(name, is_jitted, peer):
    import jax

    # By its path, so that the jobs are the same whichever checkout gives flexjax.
    jobs = runpy.run_path(str(HERE.with_name("jobs.py")))
    run, data = jobs["JOBS"][name].run, jax.device_put(jobs["arguments"](name, COUNT))
    if peer:
        import jaxopt, moreau.jax, mpax  # noqa: E401, F401, I001  Importing is not timed.

        run = peers()[name][peer]()
    start = time.process_time()
    jax.block_until_ready((jax.jit(run) if is_jitted else run)(*data))
    return time.process_time() - start


def in_new_process(checkout, name, is_jitted, peer=""):
    environment = os.environ | dict(PYTHONPATH=str(checkout), JAX_ENABLE_COMPILATION_CACHE="0")
    command = [sys.executable, "-P", HERE, "--measure", name, *["--no-jit"] * (not is_jitted)]
    command += ["--peer", peer]
    is_ours = checkout == HERE.parents[1]  # An older checkout may lack what a job calls.
    found = subprocess.run(command, env=environment, capture_output=True, text=True, check=is_ours)
    return math.nan if found.returncode else float(found.stdout.split()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another checkout")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the jobs' names")
    parser.add_argument("--no-jit", action="store_true", help="leave out the outer `jit`")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    parser.add_argument("--peer", help=argparse.SUPPRESS)
    parser.add_argument("--peers", action="store_true", help="time other libraries too")
    options = parser.parse_args()
    if options.measure:
        print(measure(options.measure, not options.no_jit, options.peer))
        return

    from .jobs import JOBS

    checkouts = [HERE.parents[1], *([options.beside.resolve()] if options.beside else [])]
    for name in JOBS:
        if any(part in name for part in options.only):
            times = [in_new_process(folder, name, not options.no_jit) for folder in checkouts]
            ratio = [f"{times[1] / times[0]:.1f}"] if len(times) > 1 else []
            others = peers().get(name, {}) if options.peers else {}
            others = [f"{x} {in_new_process(checkouts[0], name, True, x):.1f} s" for x in others]
            cells = [name, *(f"{t:.1f} s" for t in times), *ratio, *others]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
