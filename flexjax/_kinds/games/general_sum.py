"""Finite games with any payoffs. They are not monotone, so the logit path takes FLEX's place."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from ..._flat.piece import Piece
from ..._flat.point import evals, residual_norm
from ..._flat.problem import FlatProblem
from ..._success import Evidence, accepts
from ..._util.arrays import Count, Scalar, Vector
from ..base import Outcome, Request, status_of
from ..natural import AbstractNatural
from .tracing import follow_path, typical_size


class GeneralSum(AbstractNatural):
    is_steady: ClassVar[bool] = False

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        game: Any = problem.operator
        scale = typical_size(game.payoffs)
        z, steps = follow_path(problem, z0, scale, request.aim, request.options.max_steps)
        return judged(problem, z, scale, steps, request)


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
    return Outcome(*ending, Piece(None, 1 / scale), jnp.int32(0), jnp.array(False))
