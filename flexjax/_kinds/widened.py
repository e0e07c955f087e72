"""Any kind in float64, whatever the user's dtype. It serves CVXPY's models."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._flat.jacobians import factor_fits
from .._flat.options import progress_effects
from .._flat.problem import FlatProblem
from .._flat.widening import as_float64, lost_in_rounding, widened_problem
from .._jax.float64 import in_float64
from .._jax.ways import Way, in_turn
from .._linalg.base import Linear
from .._solution import Status
from .._success import default_rtol
from .._util.arrays import Vector, all_finite, eps
from .base import AbstractKind, Outcome, Request
from .natural import AbstractNatural, with_new_factor
from .tangent import Linearised, LinearSolve, by_one_try, least_squares


class Widened(AbstractKind):
    """No factor leaves float64, so the derivative makes its own.

    The inner kind's active set has a `scaling`, and a `remainder` for what rounding to the user's
    dtype takes off the point.
    """

    inner: AbstractKind
    # Whether the default tolerance is the data's last digit. That takes Newton a step or two more,
    # and a derivative near a cone's tip needs the digits.
    is_strict: bool = eqx.field(static=True, default=False)
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    @property
    def has_fallback(self) -> bool:
        return self.inner.has_fallback

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        request = dataclasses.replace(request, keeps_factor=False)
        like = eqx.filter_eval_shape(self.inner.blank, problem, z0, request)
        like = like._replace(active_set=like.active_set._replace(remainder=like.point))
        effects = progress_effects(request.options.progress)
        return in_float64(_solve, self, problem, z0, request, like=like, effects=effects)

    def fall_back(self, *args: Any, **named: Any) -> Outcome:
        return self.inner.fall_back(*args, **named)

    def value(self, problem: FlatProblem, point: Vector, active_set: Any) -> Vector:
        return self.inner.value(problem, point, active_set)

    def equations(self, problem: FlatProblem, point: Vector, active_set: Any) -> Vector:
        return self.inner.equations(problem, point, active_set)

    def linearise(self, problem: FlatProblem, point: Vector, active_set: Any) -> Linear:
        return self.inner.linearise(problem, point, active_set)

    def linear_solve(self, system: Linearised) -> LinearSolve:
        if isinstance(self.inner, AbstractNatural):
            return by_one_try(system, _in_float64)
        return self.inner.linear_solve(system)  # Without a factor, a program's is in float64.


def _solve(kind: Widened, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
    dtype, data_eps = z0.dtype, eps(z0)
    inner, z0, tolerance = as_float64((kind.inner, z0, request.tolerance))
    if kind.is_strict and tolerance.is_default:
        rtol = max(data_eps, default_rtol(z0.dtype))
        tolerance = tolerance._replace(rtol=jnp.asarray(rtol, z0.dtype))
    found = inner.attempt(widened_problem(problem), z0, Request(tolerance, request.options))
    active_set = found.active_set._replace(remainder=lost_in_rounding(found.point, dtype))
    fits = all_finite(found.point.astype(dtype) * active_set.scaling.astype(dtype))
    status = jnp.where(fits, found.status, Status.NONFINITE.value)
    return found._replace(active_set=active_set, status=status, factor=None)


def _in_float64(system: Linearised, b: Vector, transposed: bool) -> Vector:
    return in_float64(_solve_linearised, system, b, transposed, like=b)


def _solve_linearised(system: Linearised, b: Vector, transposed: bool) -> Vector:
    kind, outcome, b = as_float64((system.kind, system.outcome, b))
    at = outcome.active_set._replace(input=None)  # That has lost digits too.
    outcome = outcome._replace(point=outcome.point + at.remainder, active_set=at)
    wide = Linearised(kind, widened_problem(system.problem), outcome)
    solve = with_new_factor if factor_fits(wide.problem) else least_squares
    return solve(wide, b, transposed)
