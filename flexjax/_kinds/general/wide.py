"""The general kind in float64, whatever the user's dtype. It serves cone programs."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..._flat.natural_map import NaturalMap
from ..._flat.problem import FlatProblem
from ..._flat.widening import as_float64, lost_in_rounding, widened_problem
from ..._linalg.sensitivity import Rank
from ..._loop.progress import progress_effects
from ..._schedule.float64 import in_float64
from ..._solution import Status
from ..._success import default_rtol
from ..._util.arrays import Vector, all_finite, eps
from ..base import Outcome, Request, blank_outcome
from ..tangent import Linearised
from .kind import General


class _RoundedMap(NaturalMap):
    remainder: Vector  # what rounding to the user's dtype took off the point


class WideGeneral(General):
    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        like = blank_outcome(z0, _RoundedMap(z0, z0[0], z0), request)
        effects = progress_effects(request.options.progress)
        return in_float64(_solve, self._narrow(), problem, z0, request, like=like, effects=effects)

    def examine(self, *_: Any, **__: Any) -> None:
        """No factor is kept, since it would be in float64."""

    def solve_afresh(
        self, problem: FlatProblem, point: Vector, active_set: Any, b: Vector, transposed: bool
    ) -> Vector:
        args = self._narrow(), problem, point, active_set, b, transposed
        return in_float64(_solve_linearised, *args, like=b)

    def _narrow(self) -> General:
        return General(dataclasses.replace(self.plan, has_empty_rows=True), self.may_factorise)


def _solve(kind: General, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
    dtype, data_eps = z0.dtype, eps(z0)
    kind, z0, tolerance = as_float64((kind, z0, request.tolerance))
    if tolerance.is_default and kind.plan.factorise_from is not None:
        # It takes Newton a step or two more, and a derivative near a cone's tip needs the digits.
        rtol = max(data_eps, default_rtol(z0.dtype))
        tolerance = tolerance._replace(rtol=jnp.asarray(rtol, z0.dtype))
    found = kind.attempt(widened_problem(problem), z0, Request(tolerance, request.options))
    scaling, z = found.active_set.scaling, found.point
    scaling = jnp.ones_like(z) if scaling is None else scaling
    held = _RoundedMap(scaling, found.active_set.step, lost_in_rounding(z, dtype))
    fits = all_finite(z.astype(dtype) * scaling.astype(dtype))
    status = jnp.where(fits, found.status, Status.NONFINITE.value)
    return found._replace(active_set=held, status=status)


def _solve_linearised(
    kind: General, problem: FlatProblem, point: Vector, at: Any, b: Vector, transposed: bool
) -> Vector:
    point, at, b = as_float64((point, at, b))
    point, unused = point + at.remainder, jnp.int32(0)
    outcome = Outcome(point, unused, unused, unused, unused, at, jnp.int32(Rank.SINGULAR), unused)
    return Linearised.solve_at(kind, widened_problem(problem), outcome, b, transposed)
