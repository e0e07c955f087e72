"""The evidence for a profile of a finite game with any payoffs."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..._flat.candidate import evals, residual_norm
from ..._flat.natural_map import NaturalMap
from ..._flat.problem import FlatProblem
from ..._success import Evidence, accepts
from ..._util.arrays import Count, Scalar, Vector
from ..base import Outcome, Request, status_of


def judged(
    problem: FlatProblem, z: Vector, scale: Scalar, steps: Count, request: Request
) -> Outcome:
    """The evidence is what each action would gain or lose, beside the payoffs that it meets."""
    game: Any = problem.operator
    strategies, sizes = problem.split(z), jnp.abs(game.payoffs)
    error = problem.error(z, problem.F(z), jnp.zeros_like(z), 1 / scale)
    met = dataclasses.replace(game, payoffs=sizes).utilities(strategies)
    terms = []
    for x, own, table, prox in zip(strategies, met, sizes, problem.proxes, strict=True):
        # Where the payoffs in play are all zero, the least other one gives the player a unit.
        least = jnp.min(jnp.where(table > 0, table, scale))
        terms.append(own + (jnp.sum(x * own) + least + prox.temperature))  # pyright: ignore
    residual = residual_norm(error)
    is_right = accepts(Evidence(error, jnp.concatenate(terms)), residual, request.tolerance)
    status = status_of(is_right, residual, steps >= request.options.max_steps)
    ending = z, status, residual, steps, evals(problem, 4 * steps + 1, 0)
    return Outcome(*ending, NaturalMap(None, 1 / scale), jnp.int32(0), jnp.array(False))
