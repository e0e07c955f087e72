"""The record of a solve: for each step the residual, V, τ, and the two counts of evaluations."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._flat.point import Evals
from .._flat.problem import FlatProblem
from .._solvers.base import AbstractState
from .._util.arrays import Count, Vector, put
from .monitor import residuals_of
from .plan import Options

Rows = Float[Array, "max_steps 5"]


def empty_history(options: Options, like: Vector) -> Rows | None:
    return jnp.full((options.max_steps, 5), jnp.nan, like.dtype) if options.history else None


def with_row(
    history: Rows, problem: FlatProblem, state: AbstractState, spent: Evals, steps: Count
) -> Rows:
    residual = residuals_of(problem, state.candidate(problem)).reported
    row = [residual, *state.diagnostics(problem), *(state.evals + spent)]
    row = jnp.stack([jnp.asarray(x, residual.dtype) for x in row])
    return put(history, jnp.where(steps > 0, row, jnp.nan), jnp.maximum(steps - 1, 0))
