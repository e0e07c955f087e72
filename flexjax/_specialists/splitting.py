"""Affine problems that share their matrix, such as an equilibrium layer on a batch of inputs."""

import dataclasses

import jax.numpy as jnp

from .._flat.point import evals, prox_candidate
from .._flat.problem import FlatProblem
from .._linalg.resolvent import Resolvent
from .._util.arrays import Scalar, Vector, eps, norm
from .base import AbstractSpecialist, Attempt

MOST_STEPS = 600


class Splitting(AbstractSpecialist):
    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        resolvent = Resolvent(problem.operator.jacobian(z0))  # pyright: ignore[reportArgumentType]
        problem, step = dataclasses.replace(problem, units=resolvent.units), resolvent.step
        z0 = problem.over_units(z0)
        prox, start = lambda v: problem.prox(v, step), z0 - step * problem.F(z0)
        end = resolvent.split(problem.F, prox, start, 0.1 * rtol, min(max_steps, MOST_STEPS))
        found = prox_candidate(problem, end.input, end.value, end.F, step)
        cost = evals(problem, end.steps + 2, end.steps + 1)
        # Strong monotonicity bounds the distance by the residual, which itself has rounding.
        residual = found.residual + eps(z0) * norm(end.value)
        distance = jnp.where(resolvent.modulus > 0, residual / resolvent.modulus, jnp.inf)
        return Attempt(problem, found, step, end.steps, cost, distance)


def can_split(problem: FlatProblem) -> bool:
    return problem.operator.has_dense_matrix and all(p.is_entrywise for p in problem.proxes)


def shares_matrix(shared: FlatProblem) -> bool:
    """For a problem in which each array is replaced by whether a batch shares it."""
    return shared.operator.M  # pyright: ignore[reportAttributeAccessIssue]
