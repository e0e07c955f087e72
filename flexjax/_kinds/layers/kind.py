"""A batch that shares its matrix gets one factorisation, for the solutions and their derivatives.

Whether it does shows only under `vmap`. So this kind holds another, for a problem that comes alone.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._flat.candidate import evals, prox_candidate, residual_norm
from ..._flat.distance import scale_floor
from ..._flat.jacobians import linearise
from ..._flat.natural_map import NaturalMap
from ..._flat.problem import FlatProblem
from ..._jax.batching import scheduled
from ..._jax.sharing import if_shared
from ..._jax.ways import in_blocks
from ..._success import Evidence, accepts, default_rtol
from ..._util.arrays import Vector, eps, norm
from ..base import AbstractKind, Outcome, Request, blank_outcome, status_of
from ..natural import AbstractNatural, with_new_factor
from ..tangent import Linearised, LinearSolve, or_second_try
from .resolvent import Resolvent, resolvent_of

_MOST_STEPS = 600


class AffineLayer(AbstractNatural):
    """Its factor is the resolvent, which is all zeros for a problem that came alone."""

    alone: AbstractKind
    fallback: AbstractKind

    @property
    def has_fallback(self) -> bool:
        return True

    def solve(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        like = eqx.filter_eval_shape(_blank_outcome, problem, request)
        batched = Outcome._make([0] * 8 + [None, None])  # the axis of each field
        together, alone = (AffineLayer._together, batched), (AffineLayer._alone, batched)
        is_shared = lambda _, problem, *rest: problem.operator.M
        return if_shared(is_shared, together, alone, self, problem, z0, request, like=like)

    def _alone(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        outcome = self.alone.solve(problem, z0, Request(request.tolerance, request.options))
        outcome = outcome._replace(is_easy=jnp.array(False))
        return outcome._replace(factor=_blank_outcome(problem, request).factor)

    def _together(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        resolvent = resolvent_of(problem.operator.M)  # pyright: ignore[reportAttributeAccessIssue]
        first = scheduled(_by_splitting, resolvent, problem, z0, request, on_cpu=in_blocks)
        factor = resolvent if request.keeps_factor else None
        return self.with_fallback(problem, z0, request, first)._replace(factor=factor)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        return self.alone.attempt(problem, z0, request)

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        found = self.fallback.resume(
            problem, z0, Request(request.tolerance, request.options), first
        )
        return found._replace(is_easy=jnp.array(False))

    def linear_solve(self, system: Linearised) -> LinearSolve:
        if system.outcome.factor is None:
            return super().linear_solve(system)

        def is_shared(system: Any, *_: Any) -> bool:
            return system.problem.operator.M and not system.outcome.point

        ways = (_tangent_together, 0), (_tangent_alone, 0)
        return lambda b, transposed: if_shared(is_shared, *ways, system, b, transposed, like=b)


def _blank_outcome(problem: FlatProblem, request: Request) -> Outcome:
    z = jnp.zeros(problem.layout.size, problem.layout.dtype)
    square = jnp.zeros((z.size, z.size), z.dtype) if request.keeps_factor else z
    factor: Any = Resolvent(z, square, square, z[0], z[0])
    return blank_outcome(z, NaturalMap(z, z[0], z), request, factor)


def _by_splitting(
    resolvent: Resolvent, problem: FlatProblem, z0: Vector, request: Request
) -> Outcome:
    problem, step = dataclasses.replace(problem, scaling=resolvent.scaling), resolvent.step
    z0, tolerance = problem.over_scaling(z0), request.tolerance
    prox = lambda v: problem.prox(v, step)
    start = prox(z0), problem.F(prox(z0))
    max_steps = min(request.options.max_steps, _MOST_STEPS)
    end = resolvent.split(problem.F, prox, start, 0.1 * request.aim, max_steps)
    at = prox_candidate(problem, jnp.where(end.steps > 0, end.input, z0), end.value, end.F, step)

    # Strong monotonicity bounds the distance by the residual, which itself has rounding.
    terms = jnp.hypot(jnp.sqrt(resolvent.matrix**2 @ at.value**2), at.F)
    size = resolvent.modulus * jnp.maximum(norm(at.value), scale_floor(problem, z0))
    distance = jnp.where(at.residual == 0, 0, at.residual / size)
    evidence = Evidence(at.error, terms, distance, eps(z0) / resolvent.modulus)
    residual = residual_norm(problem.over_scaling(at.error))
    status = status_of(accepts(evidence, residual, tolerance), residual, False)
    ending = at.value, status, residual, end.steps, evals(problem, end.steps + 1, end.steps + 1)
    # If the modulus is below a hundredth of the slopes, the derivative may take too many steps.
    return Outcome(
        *ending,
        NaturalMap(resolvent.scaling, step, at.value - step * at.F),
        jnp.int32(0),
        resolvent.modulus > 0.01,
    )


def _tangent_alone(system: Linearised, b: Vector, transposed: bool) -> Vector:
    return system.kind.linear_solve(system.without_factor())(b, transposed)


def _tangent_together(system: Linearised, b: Vector, transposed: bool) -> Vector:
    args = system.outcome.factor, system.problem, system.without_factor().outcome
    first = partial(scheduled, _tangent_by_splitting, *args, on_cpu=in_blocks, like=system.like)
    return or_second_try(system, first, with_new_factor)(b, transposed)


def _tangent_by_splitting(
    resolvent: Resolvent, problem: FlatProblem, outcome: Outcome, b: Vector, transposed: bool
) -> Vector:
    """The rows are (1 − p) x + p s Mx = b, where p is the slope of the prox and s its step.

    That is again an affine problem with the matrix M, whose prox is the map v ↦ pv + b.
    """
    M, step, z, active_set = resolvent.matrix, resolvent.step, outcome.point, outcome.active_set
    problem = active_set.scaled(problem)
    v = active_set.prox_input(problem, z, problem.F(z))
    p = linearise(lambda v: problem.prox(v, active_set.step), v)[1](jnp.ones_like(z))
    # Each row is multiplied by the weight that brings it to the resolvent's step.
    weight = step / (p * active_set.step + step * (1 - p))
    slope, b = weight * p * active_set.step / step, b if transposed else b * weight

    F = (lambda x: x @ M) if transposed else (lambda x: M @ x)
    offset, aim = slope * b if transposed else b, min(default_rtol(z.dtype), eps(z) ** 0.7)
    end = resolvent.split(
        F, lambda v: slope * v + offset, (0 * b, 0 * b), aim, _MOST_STEPS, transposed
    )
    x = end.value
    if transposed:
        x = weight * jnp.where(slope == 1, x, b + x - step * end.F)
    # Strong monotonicity bounds the distance to the solution by the error over its modulus.
    return jnp.where(end.error <= 0.4 * eps(z) ** (1 / 3) * resolvent.modulus, x, jnp.nan)
