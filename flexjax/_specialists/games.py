"""What the specialists for matrix games share."""

import jax.numpy as jnp
from jaxtyping import Array

from .._flat.game import as_game
from .._flat.point import Candidate, evals
from .._flat.problem import FlatProblem
from .._util.arrays import Scalar, Vector, eps, select
from .base import Attempt


def game_attempt(
    problem: FlatProblem, z0: Vector, rtol: Scalar, found: Vector, steps: Array
) -> Attempt:
    """The strategies that were `found`, or the start if that looks as good."""
    game = as_game(problem)
    assert game is not None
    step = game.safe_step

    def candidate(z: Vector) -> Candidate:
        F = problem.F(z)  # A simplex finds its own subgradient, so none is passed.
        return Candidate(z, F, problem.error(z, F, jnp.zeros_like(z), step))

    start, (x, y) = candidate(z0), problem.split(z0)
    miss = jnp.abs(jnp.sum(x) / game.x.total - 1) + jnp.abs(jnp.sum(y) / game.y.total - 1)
    is_feasible = jnp.all(z0 >= 0) & (miss <= 8 * eps(z0))
    is_warm = is_feasible & (jnp.max(jnp.abs(start.error)) * step <= rtol / z0.size**2)
    steps = jnp.where(is_warm, 0, steps)
    best = select(is_warm, start, candidate(found))
    return Attempt(problem, best, step, steps, evals(problem, steps + 1, 0))
