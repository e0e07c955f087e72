"""The default solver's first step on a small game, as a program of its own.

That step nearly always ends the solve, and it compiles in a quarter of the time.
A call outside `jit` can see whether it did, and so compile the rest only if it is needed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._arrays import Scalar, Vector, norms
from ._batching import scheduled
from ._default import is_small_game
from ._directions.pivoting import equilibrium
from ._flat import FlatProblem
from ._input import is_concrete
from ._loop import Outcome, Settings
from ._point import Certificate
from ._solution import Status
from ._solvers.forward import forward_backward
from ._stopping import LATER_MARGIN, measure_scale

# The step takes less time than the call around it, so optimising it is not worth the wait.
QUICK_COMPILE: dict[str, Any] = {"compiler_options": {"xla_backend_optimization_level": 0}}


def has_shortcut(problem: FlatProblem, *inputs: object) -> bool:
    if not is_small_game(problem):
        return False
    # Under `jit` the inputs may all be constants, but a new array is traced.
    return all(map(is_concrete, jax.tree.leaves((problem, inputs, jax.device_put(0)))))


def pivot_once(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    """Certify z0 and the simplex method's answer together. Return the first that passes."""
    return scheduled(_pivot_once, problem, z0, settings)  # one kernel compiles faster than 40


def _pivot_once(problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
    step, (atol, rtol) = jnp.asarray(settings.solver.step_size), settings.tolerance

    def judge(z: Vector, margin: ArrayLike) -> tuple[Certificate, Scalar]:
        found, _ = forward_backward(problem, z, problem.F(z), step)
        if rtol is None:
            return found, atol
        size, force = norms(found.value, step * found.F)
        return found, atol + rtol * margin * measure_scale(problem, found, size, force, size, step)

    points = jnp.stack([z0, equilibrium(problem)])
    found, targets = jax.vmap(judge)(points, np.array([1, LATER_MARGIN], z0.dtype))
    passed = jnp.isfinite(found.residual) & (found.residual <= targets)
    pick = lambda pair: jnp.where(passed[0], pair[0], pair[1])
    status = jnp.where(pick(passed), Status.SUCCESS.value, Status.MAX_STEPS.value).astype(jnp.int32)
    # Counted as the loop counts them: it does not judge a second point if the first passes.
    cost = np.array([2 + (rtol is not None), 2], np.int32)
    steps, evals = pick(np.array([0, 1], np.int32)), pick([cost, 2 * cost])
    return Outcome(pick(found.value), status, pick(found.residual), steps, evals, step, None)
