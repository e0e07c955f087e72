"""The linear solve of a derivative, checked against the problem's own equations.

A factor can only make it faster. We refine with the one that the solve left. A member that its
kind's `fall_back` solved gets a new one, and a `SINGULAR` system without a solution gets the
least-squares answer. What cannot be checked comes back as NaN.
"""

from functools import partial
from typing import Any, NamedTuple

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


class Iteration(NamedTuple):
    """How a matrix-free solve goes."""

    is_chosen: bool | None = None  # True forbids a factor, and False demands one
    rtol: float | None = None
    max_steps: int = MOST_ITERATIONS
    may_be_rough: bool = False  # whether running out of steps gives the best iterate


class Linearised(eqx.Module):
    """The Jacobian of a kind's equations at its outcome."""

    kind: AbstractKind
    problem: FlatProblem
    outcome: Outcome
    iteration: Iteration = eqx.field(static=True)
    is_safe: bool = eqx.field(static=True)  # whether no member can need more than its factor
    is_examined: bool = eqx.field(static=True, default=False)  # whether every member has a factor

    @property
    def like(self) -> jax.ShapeDtypeStruct | None:
        """The shape of a solve's result. Stating it spares tracing the direction that is unused."""
        return None if self.problem.effects else self.problem.layout.vector

    @property
    def iterates(self) -> bool:
        """Whether a Krylov method comes first."""
        is_chosen = self.iteration.is_chosen
        return self.kind.is_matrix_free if is_chosen is None else is_chosen

    def with_factor(self) -> "Linearised":
        """If the solve made no factor, one is made now to serve every right-hand side."""
        if self.outcome.factor is not None or self.iterates:
            return self
        at = self.kind, self.problem, self.outcome.point, self.outcome.active_set
        if (found := scheduled(_examine, *at, on_cpu=self.kind.on_cpu)) is None:
            return self
        held = self.outcome._replace(factor=found[0], rank=found[1], is_easy=jnp.array(True))
        return Linearised(self.kind, self.problem, held, self.iteration, self.is_safe, True)

    def solve(self, b: Vector, transposed: bool) -> Vector:
        """The largest entry of b is 1 or 0."""
        options: dict[str, Any] = dict(on_cpu=self.kind.on_cpu, like=self.like)
        if self.outcome.factor is None and self.iterates:
            x = scheduled(Linearised._by_krylov, self, b, transposed, **options)
            return self._or_afresh(all_finite(x), x, b, transposed)
        if self.outcome.factor is None:
            return scheduled(Linearised._without_factor, self, b, transposed, **options)
        x = scheduled(Linearised._in_hand, self, b, transposed, **options)
        return self.with_fallback(x, b, transposed)

    def with_fallback(self, x: Vector, b: Vector, transposed: bool) -> Vector:
        """x, or another try if that is NaN and the factor is to blame."""
        if self.is_safe:
            return x
        return self._or_afresh(all_finite(x) | ~may_need_fallback(self.outcome), x, b, transposed)

    def _or_afresh(self, is_over: Flag, x: Vector, b: Vector, transposed: bool) -> Vector:
        is_over |= ~jnp.any(jnp.abs(b) > 0)
        bare = eqx.tree_at(lambda x: x.outcome, self, self.outcome._replace(factor=None))
        options: dict[str, Any] = dict(room=room(b), like=self.like)
        return scheduled_unless(is_over, x, Linearised._afresh, bare, b, transposed, **options)

    def _apply(self, transposed: bool) -> Linear:
        point, active_set = self.outcome.point, self.outcome.active_set
        return transposed_if(transposed, self.kind.linearise(self.problem, point, active_set))

    def _refined(self, factor: AbstractInverse, rank: Count, b: Vector, transposed: bool) -> Vector:
        apply, sparsity = self._apply(transposed), self.problem.sparsity
        factor = factor if sparsity is None else with_plan(factor, sparsity.plan)
        rough = partial(factor.solve, transposed=transposed)
        if sparsity is not None and sparsity.colours is not None:  # The pattern is only a guess.
            guessed = rough
            rough = lambda b: corrected(apply, guessed, b)[0]
        return refined(apply, rough, b, rank, self.problem.is_dual)

    def _in_hand(self, b: Vector, transposed: bool) -> Vector:
        outcome = self.outcome
        assert outcome.factor is not None
        b = jnp.where(outcome.is_easy, b, jnp.nan)
        return self._refined(outcome.factor, outcome.rank, b, transposed)

    def _by_krylov(self, b: Vector, transposed: bool) -> Vector:
        """NaN where it fails, or where the solve has shown that it would."""
        if (x := self._by_the_kind(b, transposed)) is not None:
            return x
        _, rtol, max_steps, may_be_rough = self.iteration
        precision, apply = self.problem.precision, self._apply(transposed)
        is_easy, share = self.outcome.is_easy, rtol
        if share is None:  # The error is up to the condition number times the residual.
            usual = max(min(32 * precision, precision**0.5 / 10), 1e-10)
            share = jnp.where(is_easy, usual, jnp.asarray(usual / 30, b.dtype))
        # A factor is refined to the solve's own precision, which a narrower F does not have.
        has_no_factor = not self.kind.may_factorise or precision > eps(b)
        is_tried = is_easy | may_be_rough | bool(self.iteration.is_chosen or has_no_factor)
        budget = jnp.where(is_tried, jnp.int32(max_steps), 0)
        found = bicgstab(apply, b, share * norm(b), budget, precision)
        is_right = found.is_right
        if not self.problem.operator.is_fixed_point:
            # In the user's units, a short row can hide a large error in the residual's norm.
            rows = jnp.max(jnp.abs(lax.map(apply, jnp.stack([irregular(b, k) for k in (1, 2)]))), 0)
            allowed = jnp.maximum(eps(b) ** (1 / 3), 100 * share) * jnp.max(jnp.abs(found.x))
            is_right &= jnp.all(jnp.abs(found.residual) <= allowed * rows)
        is_kept = is_right | (may_be_rough & (found.steps >= max_steps))
        return jnp.where(is_kept, found.x, jnp.nan)

    def _by_the_kind(self, b: Vector, transposed: bool) -> Vector | None:
        point, active_set = self.outcome.point, self.outcome.active_set
        return self.kind.solve_afresh(self.problem, point, active_set, b, transposed)

    def _without_factor(self, b: Vector, transposed: bool) -> Vector:
        x = self._by_the_kind(b, transposed)
        return self._by_least_squares(b, transposed) if x is None else x

    def _afresh(self, b: Vector, transposed: bool) -> Vector:
        if (x := self._by_the_kind(b, transposed)) is not None:
            return x
        x, factor, rank = jnp.full_like(b, jnp.nan), None, self.outcome.rank
        at = self.problem, self.outcome.point, self.outcome.active_set
        may_lack_factor = self.kind.has_fallback or self.iterates
        if may_lack_factor and not (self.is_examined or self.iteration.is_chosen):
            factor, rank = self.kind.examine(*at) or (self.kind.factorise(*at), rank)
            x = x if factor is None else self._refined(factor, rank, b, transposed)
        if self.iterates and (self.iteration.is_chosen or factor is None):
            return self._by_least_squares(b, transposed)
        return self._or_least_squares(x, rank, b, transposed) if self.kind.can_be_singular else x

    def _or_least_squares(self, x: Vector, rank: Any, b: Vector, transposed: bool) -> Vector:
        # Least squares would take a slope that is only gentle for none, and be silently wrong.
        is_over = all_finite(x) | (rank != Rank.SINGULAR.value)
        b = jnp.where(is_over, 0, b)
        return unless(is_over, x, lambda: self._by_least_squares(b, transposed))

    def _by_least_squares(self, b: Vector, transposed: bool) -> Vector:
        _, rtol, max_steps, may_be_rough = self.iteration
        precision = self.problem.precision
        if not has_reverse_derivative(self.problem):
            return jnp.full_like(b, jnp.nan)
        aim = (rtol or (precision if precision > eps(b) else 0)) * norm(b)
        found = lsqr(self._apply(transposed), b, max_steps, aim)
        return jnp.where(
            found.is_right | (may_be_rough & (found.steps > max_steps)), found.x, jnp.nan
        )


def solve_at(
    kind: AbstractKind,
    problem: FlatProblem,
    point: Vector,
    active_set: Any,
    b: Vector,
    transposed: bool,
) -> Vector:
    """For a caller that is scheduled already: factorise if that is affordable, and solve."""
    unused, singular = jnp.int32(0), jnp.int32(Rank.SINGULAR.value)
    factor, rank = kind.examine(problem, point, active_set) or (None, singular)
    at = Outcome(point, unused, unused, unused, unused, active_set, rank, unused)
    system = Linearised(kind, problem, at, Iteration(), False)
    x = jnp.nan * b if factor is None else system._refined(factor, rank, b, transposed)  # noqa: SLF001
    return system._or_least_squares(x, rank, b, transposed)  # noqa: SLF001


def _examine(kind: AbstractKind, problem: FlatProblem, point: Vector, active_set: Any) -> Any:
    return with_plan(kind.examine(problem, point, active_set), None)


def may_need_fallback(outcome: Outcome) -> Flag:
    """Whether the linear solve may need more than the factor in hand."""
    return ~outcome.is_easy | (outcome.rank == Rank.SINGULAR.value)
