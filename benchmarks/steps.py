"""The cost of one step with Anderson II: against NumPy, and against the bare products."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from . import numpy_flex
from .timing import Row, Run, best_in_turns, clock, compiled


def our_step(problem, memory, steps, repeats):
    """A timer of one step in `solve`, stopping rule included; and evaluations of F per step."""
    method = fx.FLEX if problem.prox is None else fx.ProxFLEX
    solve = lambda problem, z0: fx.solve(
        problem, z0, method(fx.Anderson(memory)), atol=0, max_steps=steps
    )
    starts = jax.tree.map(lambda x: np.stack([x] * repeats), problem.start)
    arguments = jax.device_put((problem, starts))
    program, compile_seconds = compiled(jax.vmap(solve, (None, 0)), *arguments)
    solution = program(*arguments)
    total = int(solution.steps.sum())
    seconds = lambda: clock(program, *arguments)[1] / total
    timer = lambda: Run("flexjax", seconds(), compile_seconds=compile_seconds)
    return timer, int(solution.f_evals.sum()) / total


def numpy_step(problem, memory, steps):
    z0 = np.concatenate(jax.tree.leaves(problem.start))
    M = np.asarray(problem.F.jacobian(z0))
    q = np.concatenate(jax.tree.leaves(problem.F(problem.start)))
    box = problem.prox
    prox = None if box is None else lambda v, step: np.minimum(np.maximum(v, box.lower), box.upper)

    def loop():
        path = numpy_flex.iterates(lambda z: M @ z + q, prox, z0, problem.lipschitz, memory)
        return list(itertools.islice(path, steps))[-1]

    return lambda: Run("NumPy loop", clock(loop)[1] / steps)


def bare_products(problem, per_step, count=2000):
    """Only the products with the matrices, for as many evaluations of F as a step makes."""
    F = jax.device_put(problem.F)

    def loop(F, z):
        advance = lambda z, _: (jax.tree.map(lambda x: x / problem.lipschitz + 1, F(z)), None)
        return jax.lax.scan(advance, z, length=count)[0]

    z = jax.tree.map(jnp.ones_like, problem.start)
    program = compiled(loop, F, z)[0]
    return lambda: Run("bare products", clock(program, F, z)[1] / count * per_step)


def per_step(options):
    warnings.simplefilter("ignore", fx.ConvergenceWarning)
    gallery = fx.gallery
    for name, problem, memory, steps in [
        ("minimax 20", gallery.quadratic_minimax(20), 20, 500),
        ("Cournot 10", gallery.cournot(10), 3, 20),
    ]:
        mine, _ = our_step(problem, memory, steps, repeats=2_000 // steps)
        best = best_in_turns(mine, numpy_step(problem, memory, steps))
        yield Row(f"one step, {name}", *best, None)
    for name, problem in [
        ("game 500", gallery.bilinear_game(500)),
        ("minimax 500, ω = 0", gallery.quadratic_minimax(500)),
        ("minimax 500, ω = 1e-4", gallery.quadratic_minimax(500, 1e-4)),
    ]:
        mine, evaluations = our_step(problem, 20, 1000, repeats=1)
        best = best_in_turns(mine, bare_products(problem, evaluations))
        yield Row(f"one step, {name}", *best, None)
