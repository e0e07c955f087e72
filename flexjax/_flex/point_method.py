"""The methods that move from one evaluated point to the next, and how they adapt γ."""

import abc
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .._flat.candidate import Candidate, Evals, evals, prox_candidate
from .._flat.problem import FlatProblem
from .._jax.branches import blank_like, unless
from .._util.arrays import Flag, Scalar, Vector, all_finite, eps, select, square_norm
from .lyapunov import Point, evaluate, lyapunov_in_users_units
from .solver import AbstractSolver, AbstractState
from .step_size import SAFE_RATIO


class PointState(AbstractState):
    point: Point
    tau: Scalar
    memory: PyTree

    def iterate(self) -> Vector:
        return self.point.z

    def candidate(self, problem: FlatProblem) -> Candidate:
        """z̄ if F is known there. Otherwise g is 0, and z itself is feasible."""
        point, step = self.point, self.point.step_size
        if point.extragradient is None:
            return Candidate(point.z, point.F, point.F)
        v = point.z - step * point.F
        return prox_candidate(problem, v, point.z_bar, point.extragradient.F_bar, step)

    def diagnostics(self, problem: FlatProblem) -> tuple[Scalar, Scalar]:
        return lyapunov_in_users_units(problem, self.point), self.tau

    def can_recover(self) -> Flag:
        point = self.point
        return self.step_size.adapts & all_finite(point.F) & all_finite(point.z_bar)

    def has_overshot(self) -> Flag:
        known, z = self.point.extragradient, self.point.z
        if known is None or not self.step_size.adapts:
            return jnp.array(False)
        # Over a tiny step the slope that is seen may be only the rounding of F.
        return (known.ratio > SAFE_RATIO) & (known.run > eps(z) * square_norm(z))


class Move(NamedTuple):
    point: Point
    tau: Scalar
    memory: PyTree
    ratio: Scalar  # γ times the steepest slope of F that the move relied on
    cost: Evals


class AbstractPointMethod(AbstractSolver[PointState]):
    @abc.abstractmethod
    def _move(self, problem: FlatProblem, state: PointState) -> Move:
        """One step at a fixed γ."""

    def _complete(
        self, problem: FlatProblem, z: Vector, F: Vector, step: Scalar
    ) -> tuple[Point, Evals]:
        """The point at z, given F there, and what it cost."""
        return evaluate(problem, z, F, step), evals(problem, 1, 2)

    def _visit(self, problem: FlatProblem, z: Vector, step: Scalar) -> tuple[Point, Evals]:
        point, cost = self._complete(problem, z, problem.F(z), step)
        return point, cost + evals(problem, 1, 0)

    def _fresh_memory(self, problem: FlatProblem, point: Point) -> PyTree:
        return None

    def _restart(self, problem: FlatProblem, point: Point, memory: PyTree) -> PyTree:
        return memory

    def _remember(self, move: Move, old: Point) -> PyTree:
        return move.memory

    def first_state(self, problem: FlatProblem, z: Vector) -> PointState:
        F, step_size, cost = self._start(problem, z)
        point, more = self._complete(problem, z, F, step_size.value)
        memory = self._fresh_memory(problem, point)
        tau = jnp.zeros((), z.dtype)
        return PointState(problem.layout, step_size, cost + more, point, tau, memory)

    def next_state(self, problem: FlatProblem, state: PointState) -> PointState:
        old, move = state.point, self._move(problem, state)
        step_size, point, cost = state.step_size, move.point, move.cost
        lost = ~jnp.isfinite(point.merit)
        if step_size.adapts:
            # A move that led nowhere, or to where F is not finite, is taken back. If no slope
            # explains it, a ratio of NaN still makes γ shrink.
            point = select(lost, old, point)
            unexplained = lost & step_size.trusts(move.ratio)
            step_size = step_size.observe(jnp.where(unexplained, jnp.nan, move.ratio))
        memory = self._remember(move._replace(point=point), old)
        if step_size.adapts:
            changed, kept = lost | (step_size.value != old.step_size), point
            retune = lambda: self._complete(problem, kept.z, kept.F, step_size.value)
            # A point depends on γ, so a new γ means evaluating it again. A move that was taken
            # back always changes γ, so where γ stays, the point is the one that we moved to.
            point, more = unless(~changed, (move.point, evals(problem, 0, 0)), retune)
            point = replace(point, z=kept.z, F=kept.F)  # These need not pass through `cond`.
            memory = select(changed, self._restart(problem, point, memory), memory)
            cost += more
        return PointState(state.layout, step_size, state.evals + cost, point, move.tau, memory)

    def _visit_if_trusted(
        self, problem: FlatProblem, state: PointState, z: Vector
    ) -> tuple[Point, Evals]:
        """Go to z, unless γ is too long at the current point for z to mean anything."""
        go = lambda: self._visit(problem, z, state.point.step_size)
        if not state.step_size.adapts:
            return go()
        stay = state.point, evals(problem, 0, 0)
        return unless(~state.step_size.trusts(ratio_at(state.point)), stay, go)


def nowhere(like: Point) -> Point:
    """A point with infinite V, which a branch returns to say that it did not move."""
    return replace(blank_like(like), merit=jnp.full_like(like.merit, jnp.inf))


def ratio_at(point: Point) -> Scalar:
    """γ times F's slope between z and z̄, or 0 if F(z̄) has not been needed."""
    known = point.extragradient
    return jnp.zeros_like(point.step_size) if known is None else known.ratio
