"""The cost of one step with Anderson II: against NumPy, and against the bare products."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from . import numpy_flex
from .timing import Row, Run, clock, compiled


def our_step(problem, memory, steps, repeats):
    """Time per step inside `solve`, stopping rule included, and evaluations of F per step."""
    method = fx.FLEX if problem.prox is None else fx.ProxFLEX
    solve = lambda problem, z0: fx.solve(
        problem, z0, method(fx.Anderson(memory)), atol=0, max_steps=steps
    )
    starts = jax.tree.map(lambda x: np.stack([x] * repeats), problem.start)
    arguments = jax.device_put((problem, starts))
    program, compile_seconds = compiled(jax.vmap(solve, (None, 0)), *arguments)
    solution, seconds = clock(program, *arguments, budget=2)
    total = int(solution.steps.sum())
    return Run("flexjax", seconds / total, compile_seconds=compile_seconds), int(
        solution.f_evals.sum()
    ) / total


def numpy_step(problem, memory, steps):
    z0 = np.concatenate(jax.tree.leaves(problem.start))
    M = np.asarray(problem.F.jacobian(z0))
    q = np.concatenate(jax.tree.leaves(problem.F(problem.start)))
    box = problem.prox
    prox = None if box is None else lambda v, step: np.minimum(np.maximum(v, box.lower), box.upper)

    def loop():
        path = numpy_flex.iterates(lambda z: M @ z + q, prox, z0, problem.lipschitz, memory)
        return list(itertools.islice(path, steps))[-1]

    return Run("NumPy loop", clock(loop)[1] / steps)


def bare_products(problem, per_step, count=2000):
    """Only the products with the matrices, for as many evaluations of F as a step makes."""
    F = jax.device_put(problem.F)

    def loop(F, z):
        advance = lambda z, _: (jax.tree.map(lambda x: x / problem.lipschitz + 1, F(z)), None)
        return jax.lax.scan(advance, z, length=count)[0]

    z = jax.tree.map(jnp.ones_like, problem.start)
    seconds = clock(compiled(loop, F, z)[0], F, z, budget=2)[1]
    return Run("bare products", seconds / count * per_step)


def per_step(options):
    warnings.simplefilter("ignore", fx.ConvergenceWarning)
    gallery = fx.gallery
    for name, problem, memory, steps in [
        ("minimax 20", gallery.quadratic_minimax(20), 20, 500),
        ("Cournot 10", gallery.cournot(10), 3, 20),
    ]:
        # The two take turns, so that a slow spell of the machine does not hit only one.
        turns = [
            (
                our_step(problem, memory, steps, 2_000 // steps)[0],
                numpy_step(problem, memory, steps),
            )
            for _ in range(5)
        ]
        best = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
        yield Row(f"one step, {name}", *best, "≥ 10")
    for name, problem in [
        ("game 500", gallery.bilinear_game(500)),
        ("minimax 500, ω = 0", gallery.quadratic_minimax(500)),
        ("minimax 500, ω = 1e-4", gallery.quadratic_minimax(500, 1e-4)),
    ]:
        mine, evaluations = our_step(problem, 20, 1000, repeats=1)
        yield Row(f"one step, {name}", mine, bare_products(problem, evaluations), "≥ 0.67")
