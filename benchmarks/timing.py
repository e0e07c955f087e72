"""Clocks, and the row that each comparison reports.

Two rules keep a comparison fair, and they live here so that no benchmark can forget them. No first
call is ever timed. A row has a ratio only if every member of both sides reached its accuracy.
"""

import time
from dataclasses import dataclass

import jax
import numpy as np


@dataclass
class Run:
    """One solver on one piece of work."""

    name: str
    seconds: float
    errors: np.ndarray | None = None  # one for each member, measured without the solver
    compile_seconds: float = float("nan")
    gave_up: bool = False  # whether it ended at a limit of steps or time, and not by its own test

    def misses(self, accuracy):
        """How many members are further off than this. NaN is a miss."""
        return int(np.sum(~(np.asarray(self.errors) <= accuracy)))


@dataclass
class Row:
    work: str
    ours: Run
    peer: Run
    accuracy: float | None  # None where the work has no answer, as for the cost of one step

    def __post_init__(self):
        if self.accuracy is not None and (self.ours.errors is None or self.peer.errors is None):
            raise ValueError(f"{self.work}: each side needs its errors, to show that it is right.")

    def fault(self, run):
        """Why this side's time cannot be compared, or None if it can."""
        if self.accuracy is None or not run.misses(self.accuracy):
            return None
        return "stalls" if run.gave_up else "wrong"

    @property
    def ratio(self):
        is_fair = not (self.fault(self.ours) or self.fault(self.peer))
        return self.peer.seconds / self.ours.seconds if is_fair else None


def clock(fn, *args, budget=0.5):
    """The result and the best time after a warm-up, over as many calls as fit: 1 to 20."""
    result, times = jax.block_until_ready(fn(*args)), []
    while not times or (len(times) < 20 and sum(times) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(fn(*args))
        times.append(time.perf_counter() - start)
    return result, min(times)


def best_in_turns(*timers, rounds=10):
    """They take turns, so that a slow spell of the machine does not hit only one."""
    turns = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]


def fastest(runs, accuracy):
    """The fastest of a solver's settings that is accurate, or else the one that misses least."""
    return min(runs, key=lambda run: (run.misses(accuracy), run.seconds))


def loosest(runs, accuracy):
    """The first accurate one of a lazy sequence of ever tighter runs, or else the nearest."""
    tried = []
    for run in runs:
        if not run.misses(accuracy):
            return run
        tried.append(run)
    return fastest(tried, accuracy)


def compiled(fn, *args):
    """The compiled function, and the time to trace and compile it."""
    start = time.perf_counter()
    program = jax.jit(fn).lower(*args).compile()
    return program, time.perf_counter() - start


def compiled_by_numba(fn, *args):
    """The compiled function and its compile time. Any small arguments do, for all shapes."""
    import numba

    start, program = time.perf_counter(), numba.njit(fn)
    program(*args)
    return program, time.perf_counter() - start


def over_seeds(name, fn, instances, errors, compile_seconds=float("nan")):
    """The geometric mean of the times, and every member's error. Each instance is a tuple."""
    results = [clock(fn, *instance) for instance in instances]
    pairs = zip(results, instances, strict=True)
    found = np.concatenate([np.ravel(errors(result, *x)) for (result, _), x in pairs])
    return Run(name, geometric_mean([t for _, t in results]), found, compile_seconds)


def jitted_over_seeds(name, fn, instances, errors):
    instances = jax.device_put(instances)
    program, compile_seconds = compiled(fn, *instances[0])
    return over_seeds(name, program, instances, errors, compile_seconds)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
