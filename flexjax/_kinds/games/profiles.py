"""A profile of a finite game with any payoffs: its evidence, and the exact equilibrium near it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._flat.candidate import evals, residual_norm
from ..._flat.natural_map import NaturalMap
from ..._flat.problem import FlatProblem
from ..._jax.one_kernel import LARGEST_INLINED
from ..._linalg.dense import factorise
from ..._success import Evidence, accepts
from ..._util.arrays import Count, Scalar, Vector, eps, norm, repeat
from ...prox._simplex import project_simplex
from ..base import Outcome, Request, status_of

_STEPS = 6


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


def nash_near(problem: FlatProblem, z: Vector, step: Scalar) -> tuple[Vector, Scalar]:
    """Newton's method on the support; the profile, and its error beside the payoffs in play.

    Ties make the equations singular, so the steps are damped (Levenberg 1944).
    """
    one = jnp.ones((), z.dtype)
    project = lambda v: jnp.concatenate([project_simplex(x, one) for x in problem.split(v)])
    response = lambda z: project(z - step * problem.F(z))
    identity = jnp.eye(z.size, dtype=z.dtype)

    def newton(_: Array, z: Vector) -> Vector:
        J, r = identity - jax.jacfwd(response)(z), z - response(z)
        damping = (0.01 * norm(r) + eps(z) ** 0.6) * identity
        # This runs seldom, so a slower factorisation is worth it to keep the path in one kernel.
        system = factorise(jnp.block([[damping, J], [J.T, -damping]]), 2 * LARGEST_INLINED)
        return z - system.solve(jnp.concatenate([r, 0 * r]))[z.size :]

    z = response(repeat(_STEPS, newton, z))
    z = jnp.where(z > 8 * eps(z), z, 0)
    z = jnp.concatenate([x / jnp.sum(x) for x in problem.split(z)])
    players = zip(problem.split(z), problem.split(problem.F(z)), strict=True)
    regrets = [(x @ (F - jnp.min(F))) / (1 / step + jnp.abs(x @ F)) for x, F in players]
    # Between two nearly tied actions the regret is tiny however they are mixed.
    return z, jnp.maximum(jnp.max(jnp.stack(regrets)), jnp.max(jnp.abs(z - response(z))))
