"""The default solver's first step on a small game, as a program of its own.

That step nearly always ends the solve, and it compiles in a quarter of the time.
A call outside `jit` can see whether it did, and so compile the rest only if it is needed.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ._default import is_small_game
from ._directions.pivoting import equilibrium
from ._flat.point import evals
from ._flat.problem import FlatProblem
from ._loop import stopping
from ._loop.driver import Outcome, Settings
from ._schedule.batching import scheduled
from ._solution import Status
from ._solvers.forward import forward_backward
from ._util.arrays import Vector
from ._util.inputs import is_concrete


def has_shortcut(problem: FlatProblem, *inputs: object) -> bool:
    if not is_small_game(problem):
        return False
    # Under `jit` the inputs may all be constants, but a new array is traced.
    return all(map(is_concrete, jax.tree.leaves((problem, inputs, jax.device_put(0)))))


def pivot_once(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    """Show z0 and then the simplex method's answer to the stopping rule, until one passes."""
    return scheduled(_pivot_once, problem, z0, settings)  # one kernel compiles faster than 40


def _pivot_once(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    step, rule = jnp.asarray(settings.solver.step_size), settings.rule
    points = jnp.stack([z0, equilibrium(problem)])

    def review(last: Outcome) -> Outcome:
        steps = last.steps + 1
        z = points[steps]
        now, _ = forward_backward(problem, z, problem.F(z), step)
        monitor = stopping.begin(problem, z0)
        monitor = stopping.review(problem, rule, monitor, now, z0, step, steps, jnp.array(False))
        # Counted as the loop counts an evaluated point.
        cost = last.evals + evals(problem, 2, 2) + monitor.spent
        return Outcome(now.value, monitor.status, now.residual, steps, cost, step, None, None)

    goes_on = lambda last: (last.status != Status.SUCCESS.value) & (last.steps < 1)
    running, before = jnp.int32(stopping.RUNNING), jnp.int32(-1)
    nothing = Outcome(z0, running, step, before, evals(problem, 0, 0), step, None, None)
    return lax.while_loop(goes_on, review, nothing)
