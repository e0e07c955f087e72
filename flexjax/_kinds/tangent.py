"""The linear solve of a derivative, checked against the problem's own equations.

A factor can only make it faster. We refine with the one that the solve left. A member that its
kind's `rescue` solved gets a new one, and a `SINGULAR` system without a solution gets the
least-squares answer. What cannot be checked comes back as NaN.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._flat.problem import FlatProblem
from .._linalg.base import AbstractInverse, Linear
from .._linalg.krylov import corrected, least_squares
from .._linalg.refinement import refined
from .._linalg.sensitivity import Flatness
from .._linalg.sparse import with_plan
from .._schedule.batching import scheduled, scheduled_unless
from .._schedule.branches import unless
from .._util.arrays import Count, Flag, Vector, all_finite
from .base import AbstractKind, Outcome, room


class Linearised(eqx.Module):
    """The Jacobian of a kind's equations at its outcome."""

    kind: AbstractKind
    problem: FlatProblem
    outcome: Outcome
    matrix_free: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)  # of a matrix-free solve
    is_safe: bool = eqx.field(static=True)  # whether no member can need more than its factor
    is_examined: bool = eqx.field(static=True, default=False)  # whether every member has a factor

    @property
    def like(self) -> jax.ShapeDtypeStruct | None:
        """The shape of a solve's result. Stating it spares tracing the direction that is unused."""
        has_effects = any(jaxpr.effects for jaxpr in self.problem.user_programs)
        return None if has_effects else self.problem.layout.vector

    def with_factor(self) -> "Linearised":
        """If the solve made no factor, one is made now to serve every right-hand side."""
        if self.outcome.factor is not None or self.matrix_free:
            return self
        at = self.kind, self.problem, self.outcome.point, self.outcome.piece
        if (found := scheduled(_examine, *at, is_steady=self.kind.is_steady)) is None:
            return self
        held = self.outcome._replace(factor=found[0], flatness=found[1], has_factor=jnp.array(True))
        return Linearised(self.kind, self.problem, held, False, self.max_steps, self.is_safe, True)

    def solve(self, b: Vector, transposed: bool) -> Vector:
        """The largest entry of b is 1 or 0."""
        if self.outcome.factor is None:
            return scheduled(Linearised._by_least_squares, self, b, transposed, like=self.like)
        options: dict[str, Any] = dict(is_steady=self.kind.is_steady, like=self.like)
        x = scheduled(Linearised._in_hand, self, b, transposed, **options)
        return self.rescued(x, b, transposed)

    def rescued(self, x: Vector, b: Vector, transposed: bool) -> Vector:
        """x, or another try if that is NaN and the factor is to blame."""
        if self.is_safe:
            return x
        is_over = all_finite(x) | ~may_need_rescue(self.outcome) | ~jnp.any(jnp.abs(b) > 0)
        bare = eqx.tree_at(lambda x: x.outcome, self, self.outcome._replace(factor=None))
        options: dict[str, Any] = dict(room=room(b), like=self.like)
        return scheduled_unless(is_over, x, Linearised._afresh, bare, b, transposed, **options)

    def _apply(self, transposed: bool) -> Linear:
        point = self.outcome.point
        forward = self.kind.linearise(self.problem, point, self.outcome.piece)
        return (lambda y: jax.linear_transpose(forward, point)(y)[0]) if transposed else forward

    def _refined(
        self, factor: AbstractInverse, flatness: Count, b: Vector, transposed: bool
    ) -> Vector:
        apply, sparsity = self._apply(transposed), self.problem.sparsity
        factor = factor if sparsity is None else with_plan(factor, sparsity.plan)
        rough = partial(factor.solve, transposed=transposed)
        if sparsity is not None and sparsity.colours is not None:  # The pattern is only a guess.
            rough = partial(corrected, apply, rough)
        return refined(apply, rough, b, flatness, self.problem.is_dual)

    def _in_hand(self, b: Vector, transposed: bool) -> Vector:
        outcome = self.outcome
        assert outcome.factor is not None
        b = jnp.where(outcome.has_factor, b, jnp.nan)
        return self._refined(outcome.factor, outcome.flatness, b, transposed)

    def _afresh(self, b: Vector, transposed: bool) -> Vector:
        x, flatness = jnp.full_like(b, jnp.nan), self.outcome.flatness
        if self.kind.has_rescue and not self.is_examined:
            factor = self.kind.factorise(self.problem, self.outcome.point, self.outcome.piece)
            x = self._refined(factor, flatness, b, transposed)
        if not self.kind.can_be_singular:
            return x
        # Least squares would take a slope that is only gentle for none, and be silently wrong.
        is_over = all_finite(x) | (flatness != Flatness.SINGULAR.value)
        return unless(is_over, x, lambda: self._by_least_squares(b, transposed))

    def _by_least_squares(self, b: Vector, transposed: bool) -> Vector:
        return least_squares(self._apply(transposed), b, self.max_steps)


def _examine(kind: AbstractKind, problem: FlatProblem, point: Vector, piece: Any) -> Any:
    return with_plan(kind.examine(problem, point, piece), None)


def may_need_rescue(outcome: Outcome) -> Flag:
    """Whether the linear solve may need more than the factor in hand."""
    return ~outcome.has_factor | (outcome.flatness == Flatness.SINGULAR.value)
