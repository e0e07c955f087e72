"""Clocks, and the row that each comparison reports."""

import time
from dataclasses import dataclass

import jax
import numpy as np


@dataclass
class Run:
    """One solver on one piece of work."""

    name: str
    seconds: float
    error: float = float("nan")
    compile_seconds: float = float("nan")


@dataclass
class Row:
    work: str
    ours: Run
    peer: Run

    @property
    def ratio(self):
        return self.peer.seconds / self.ours.seconds


def clock(fn, *args, budget=0.5):
    """The result and the best time, over as many calls as fit the budget: 1 to 20."""
    times = []
    while len(times) < 20 and sum(times) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(fn(*args))
        times.append(time.perf_counter() - start)
    return result, min(times)


def best_in_turns(*timers, rounds=10):
    """They take turns, so that a slow spell of the machine does not hit only one."""
    turns = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]


def compiled(fn, *args):
    """The compiled function, and the time to trace and compile it."""
    start = time.perf_counter()
    program = jax.jit(fn).lower(*args).compile()
    return program, time.perf_counter() - start


def over_seeds(name, fn, instances, error, compile_seconds=float("nan")):
    """The geometric mean of the times, and the worst error. Each instance is a tuple."""
    results = [clock(fn, *instance) for instance in instances]
    errors = [error(result, *x) for (result, _), x in zip(results, instances, strict=True)]
    return Run(
        name, geometric_mean([t for _, t in results]), float(np.max(errors)), compile_seconds
    )


def jitted_over_seeds(name, fn, instances, error):
    instances = jax.device_put(instances)
    program, compile_seconds = compiled(fn, *instances[0])
    return over_seeds(name, program, instances, error, compile_seconds)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
