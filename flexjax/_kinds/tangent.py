"""The linear solve of a derivative, checked against the problem's own equations.

A kind's `linear_solve` names a first try for every member of a batch, and perhaps a second for
those that the first fails. This file has the tries that kinds share. Each returns NaN for what it
cannot check, so a rough factor can cost time but never give a wrong derivative.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._flat.jacobians import has_reverse_derivative
from .._flat.problem import FlatProblem
from .._jax.batching import scheduled, scheduled_unless
from .._jax.branches import unless
from .._linalg.base import AbstractInverse, Linear, transposed_if
from .._linalg.krylov import bicgstab, corrected
from .._linalg.lsqr import lsqr
from .._linalg.rank import Rank
from .._linalg.refinement import refined
from .._linalg.sparse import with_plan
from .._util.arrays import Count, Flag, Vector, all_finite, eps, irregular, norm
from .base import AbstractKind, Outcome, room

MOST_ITERATIONS = 20_000  # of a matrix-free solve, by default

# Both take the right-hand side b, whose largest entry is 1 or 0, and whether to transpose.
LinearSolve = Callable[[Vector, bool], Vector]  # for a batch
Try = Callable[["Linearised", Vector, bool], Vector]  # for one member


class Iteration(NamedTuple):
    """How a matrix-free solve goes."""

    matrix_free: bool | None = None  # True forbids a factor, and False demands one
    rtol: float | None = None
    max_steps: int = MOST_ITERATIONS
    may_be_rough: bool = False  # whether running out of steps gives the best iterate


class Linearised(eqx.Module):
    """The Jacobian of a kind's equations at its outcome."""

    kind: AbstractKind
    problem: FlatProblem
    outcome: Outcome
    iteration: Iteration = eqx.field(static=True, default=Iteration())
    # Whether it is known, outside `jit`, that the factor in hand serves every member.
    needs_no_second_try: bool = eqx.field(static=True, default=False)

    @property
    def like(self) -> jax.ShapeDtypeStruct | None:
        """The shape of a solve's result. Stating it spares tracing a transpose that is unused."""
        return None if self.problem.effects else self.problem.layout.vector

    def operator(self, transposed: bool) -> Linear:
        point, active_set = self.outcome.point, self.outcome.active_set
        return transposed_if(transposed, self.kind.linearise(self.problem, point, active_set))

    def holding(self, factor: AbstractInverse, rank: Count) -> "Linearised":
        outcome = self.outcome._replace(factor=factor, rank=rank, is_easy=jnp.array(True))
        return dataclasses.replace(self, outcome=outcome)

    def without_factor(self) -> "Linearised":
        return dataclasses.replace(self, outcome=self.outcome._replace(factor=None))


def by_factor(system: Linearised, second: Try | None = None) -> LinearSolve:
    """The factor in hand, and `second` where that is to blame. The user may forbid factors."""
    if system.iteration.matrix_free:
        return by_iteration(system, least_squares)
    first = by_one_try(system, with_factor)
    return first if second is None else or_second_try(system, first, second)


def by_iteration(system: Linearised, second: Try) -> LinearSolve:
    """BiCGStab, and `second` wherever that fails."""

    def solve(b: Vector, transposed: bool) -> Vector:
        x = by_one_try(system, with_bicgstab)(b, transposed)
        return _unless_done(all_finite(x), x, second, system, b, transposed)

    return solve


def by_one_try(system: Linearised, only: Try) -> LinearSolve:
    return partial(scheduled, only, system, on_cpu=system.kind.on_cpu, like=system.like)


def or_second_try(system: Linearised, first: LinearSolve, second: Try) -> LinearSolve:
    def solve(b: Vector, transposed: bool) -> Vector:
        x = first(b, transposed)
        is_done = all_finite(x) | ~may_need_second_try(system.outcome)
        return _unless_done(is_done, x, second, system, b, transposed)

    return first if system.needs_no_second_try else solve


def may_need_second_try(outcome: Outcome) -> Flag:
    """Whether the linear solve may need more than the factor in hand."""
    return ~outcome.is_easy | (outcome.rank == Rank.SINGULAR.value)


def _unless_done(
    is_done: Flag, x: Vector, second: Try, system: Linearised, b: Vector, transposed: bool
) -> Vector:
    is_done |= ~jnp.any(jnp.abs(b) > 0)
    args = system.without_factor(), b, transposed
    return scheduled_unless(is_done, x, second, *args, room=room(b), like=system.like)


def with_factor(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """Iterative refinement with the outcome's factor."""
    problem, outcome = system.problem, system.outcome
    apply, sparsity, factor = system.operator(transposed), problem.sparsity, outcome.factor
    assert factor is not None
    factor = factor if sparsity is None else with_plan(factor, sparsity.plan)
    rough = partial(factor.solve, transposed=transposed)
    if sparsity is not None and sparsity.colours is not None:  # The pattern is only a guess.
        guessed = rough
        rough = lambda b: corrected(apply, guessed, b)[0]
    b = jnp.where(outcome.is_easy, b, jnp.nan)
    return refined(apply, rough, b, outcome.rank, problem.is_dual)


def with_factor_or_least_squares(system: Linearised, b: Vector, transposed: bool) -> Vector:
    return _or_least_squares(with_factor(system, b, transposed), system, b, transposed)


def least_squares_if_singular(system: Linearised, b: Vector, transposed: bool) -> Vector:
    return _or_least_squares(jnp.full_like(b, jnp.nan), system, b, transposed)


def _or_least_squares(x: Vector, system: Linearised, b: Vector, transposed: bool) -> Vector:
    # The factor's rank knows better than LSQR whether a small slope is real, and must be kept.
    is_done = all_finite(x) | (system.outcome.rank != Rank.SINGULAR.value)
    b = jnp.where(is_done, 0, b)
    return unless(is_done, x, lambda: least_squares(system, b, transposed))


def least_squares(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """By LSQR. With no rank to go by, it counts only a slope within rounding of zero as none."""
    _, rtol, max_steps, may_be_rough = system.iteration
    precision = system.problem.precision
    if not has_reverse_derivative(system.problem):
        return jnp.full_like(b, jnp.nan)
    aim = (rtol or (precision if precision > eps(b) else 0)) * norm(b)
    found = lsqr(system.operator(transposed), b, max_steps, aim)
    return jnp.where(found.is_right | (may_be_rough & (found.steps > max_steps)), found.x, jnp.nan)


def with_bicgstab(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """It is not even tried where the solve has found the Jacobian hard, and a factor can follow."""
    matrix_free, share, max_steps, may_be_rough = system.iteration
    precision, apply = system.problem.precision, system.operator(transposed)
    is_easy = system.outcome.is_easy
    if share is None:  # The error is up to the condition number times the residual.
        usual = max(min(32 * precision, precision**0.5 / 10), 1e-10)
        share = jnp.where(is_easy, usual, jnp.asarray(usual / 30, b.dtype))
    # A factor is refined to the solve's own precision, which a narrower F does not have.
    is_tried = is_easy | bool(may_be_rough or matrix_free or precision > eps(b))
    budget = jnp.where(is_tried, jnp.int32(max_steps), 0)
    found = bicgstab(apply, b, share * norm(b), budget, precision)
    is_right = found.is_right
    if not system.problem.operator.is_fixed_point:
        # In the user's units, a short row can hide a large error in the residual's norm.
        rows = jnp.max(jnp.abs(lax.map(apply, jnp.stack([irregular(b, k) for k in (1, 2)]))), 0)
        allowed = jnp.maximum(eps(b) ** (1 / 3), 100 * share) * jnp.max(jnp.abs(found.x))
        is_right &= jnp.all(jnp.abs(found.residual) <= allowed * rows)
    is_kept = is_right | (may_be_rough & (found.steps >= max_steps))
    return jnp.where(is_kept, found.x, jnp.nan)
