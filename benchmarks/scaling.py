"""How time and memory grow, what a stuck member costs, and the time to a first answer."""

import itertools
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from . import games
from .large import chain_for
from .timing import Row, Run, best_in_turns, clock, compiled


def timer_of(fn, *args):
    """The function's result, and a timer of it."""
    args = jax.device_put(args)
    program, compile_seconds = compiled(fn, *args)
    timer = lambda: Run("flexjax", clock(program, *args)[1], compile_seconds=compile_seconds)
    return program(*args), timer


def working_memory(program):
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def chain(q):
    return fx.solve(chain_for(q))


def growth(options, rounds=2):
    """Sizes take turns, for equal spans of time, so that noise in the machine hits all alike."""
    rng = np.random.default_rng(0)
    batch = jax.vmap(lambda A: fx.solve(fx.problems.matrix_game(A)))
    for unit, fn, shapes in [
        ("games", batch, [(1024, 10, 10), (102400, 10, 10)]),
        ("unknowns", chain, [(10**4,), (10**6,)]),
    ]:
        inputs = [jax.device_put(rng.standard_normal(shape)) for shape in shapes]
        programs = [compiled(fn, x)[0] for x in inputs]
        runs = [Run(f"{len(x):,} {unit}", np.inf) for x in inputs]
        for _, (x, program, run) in itertools.product(
            range(rounds), zip(inputs, programs, runs, strict=True)
        ):
            start = time.perf_counter()
            for _ in range(calls := len(inputs[-1]) // len(x)):
                solution = jax.block_until_ready(program(x))
            seconds = (time.perf_counter() - start) / calls
            assert np.all(solution.success)
            run.seconds = min(run.seconds, seconds / np.mean(np.asarray(solution.steps)))
        sizes = list(map(working_memory, programs))
        for (small, little), (large, much) in itertools.pairwise(zip(runs, sizes, strict=True)):
            yield Row(f"a step on {small.name} (memory × {much / little:.1f})", small, large, None)


PEAK_MEMORY = """
import re, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from benchmarks.scaling import chain
q = np.random.default_rng(0).standard_normal(10**6)
assert np.all(np.isfinite(jax.jit(jax.grad(lambda q: chain(q).value.sum()))(q)))
print(int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1e6)
"""


def in_new_process(code):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    return float(result.stdout)


def memory(options):
    if sys.platform != "linux":
        return []
    print(f"A gradient through 1e6 unknowns peaks at {in_new_process(PEAK_MEMORY):.2f} GB.")
    return []


def straggler(options):
    rng, n = np.random.default_rng(0), 20
    K = rng.standard_normal((1025, n, n))
    M, q = K - K.transpose(0, 2, 1) + np.eye(n), rng.standard_normal((1025, n))
    stuck = np.r_[np.zeros(1024), 1.0]  # the last member is F = exp(z), which has no zero

    def solve(M, q, stuck):
        F = lambda z: (1 - stuck) * (M @ z + q) + stuck * jnp.exp(z)
        return fx.solve(fx.Problem(F, fx.prox.Box(upper=1)), jnp.zeros(n), max_steps=200)

    solution, together = timer_of(jax.vmap(solve), M, q, stuck)
    assert solution.success[:-1].all() and solution.steps[-1] >= 10 * solution.steps[0]
    rest = timer_of(jax.vmap(solve), M[:-1], q[:-1], stuck[:-1])[1]
    alone = timer_of(solve, M[-1], q[-1], stuck[-1])[1]
    together, rest, alone = best_in_turns(together, rest, alone)
    apart = Run("the two apart", rest.seconds + alone.seconds)
    yield Row("1,024 problems and a stuck one", together, apart, None)


FIRST_CALL = """
import time, jax, mpax, numpy as np
jax.config.update("jax_enable_x64", True)
from benchmarks import games
A = jax.device_put(np.random.default_rng(0).standard_normal((10, 10)))
start = time.perf_counter()
found = jax.block_until_ready(({call})(A))
print(time.perf_counter() - start)
assert games.gaps([x[None] for x in found], A[None]) <= games.GAP
"""


def first_call(options, rounds=2):
    """MPAX compiles faster without rescaling or adaptive steps, and still reaches the gap."""
    lean = "l_inf_ruiz_iterations=0, adaptive_step_size=False"
    peer = f"jax.jit(lambda A: games.mpax(A, {games.GAP / 10}, {lean}))"
    calls = [FIRST_CALL.format(call=c) for c in ("games.ours", "jax.jit(games.ours)", peer)]
    plain, jitted, peer = np.min([list(map(in_new_process, calls)) for _ in range(rounds)], axis=0)
    for how, seconds in (("", plain), (" under `jit`", jitted)):
        work = f"first call{how}, one 10 × 10 game"
        yield Row(work, Run("flexjax", seconds), Run("MPAX", peer), None)
