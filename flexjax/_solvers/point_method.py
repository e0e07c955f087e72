"""The methods that move from one evaluated point to the next, and how they adapt γ."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._arrays import Flag, Scalar, Vector, all_finite, select
from .._flat import FlatProblem
from .._point import Certificate, Evals, Point, certificate_of, evals, evaluate
from .base import AbstractSolver, AbstractState


class PointState(AbstractState):
    point: Point
    tau: Scalar
    memory: PyTree

    def iterate(self) -> Vector:
        return self.point.z

    def certificate(self, problem: FlatProblem) -> Certificate:
        return certificate_of(problem, self.point)

    def diagnostics(self) -> tuple[Scalar, Scalar]:
        return self.point._lyapunov, self.tau

    def can_recover(self) -> Flag:
        point = self.point
        return self.step_size.adapts & all_finite(point.F) & all_finite(point.z_bar)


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

    def _visit(
        self, problem: FlatProblem, z: Vector, step: Scalar
    ) -> tuple[Point, Evals]:
        point, cost = self._complete(problem, z, problem.F(z), step)
        return point, cost + evals(problem, 1, 0)

    def _fresh_memory(self, problem: FlatProblem, point: Point) -> PyTree:
        return None

    def _restart(self, problem: FlatProblem, point: Point, memory: PyTree) -> PyTree:
        return memory

    def _remember(self, move: Move, old: Point) -> PyTree:
        return move.memory

    def _init(self, problem: FlatProblem, z: Vector) -> PointState:
        F, step_size, cost = self._start(problem, z)
        point, more = self._complete(problem, z, F, step_size.value)
        memory = self._fresh_memory(problem, point)
        tau = jnp.zeros((), z.dtype)
        return PointState(problem._layout, step_size, cost + more, point, tau, memory)

    def _step(self, problem: FlatProblem, state: PointState) -> PointState:
        old, step_size = state.point, state.step_size
        if not step_size.adapts:
            move = self._move(problem, state)
            point, memory, cost = move.point, self._remember(move, old), move.cost
        else:
            move = self._guarded_move(problem, state)
            step_size = step_size.observe(move.ratio)

            def retune() -> tuple[Point, PyTree, Evals]:
                z, F = move.point.z, move.point.F
                point, cost = self._complete(problem, z, F, step_size.value)
                return (
                    point,
                    self._restart(problem, point, move.memory),
                    move.cost + cost,
                )

            keep = lambda: (move.point, self._remember(move, old), move.cost)
            point, memory, cost = lax.cond(
                step_size.value == old.step_size, keep, retune
            )
        return PointState(
            state.layout, step_size, state.evals + cost, point, move.tau, memory
        )

    def _guarded_move(self, problem: FlatProblem, state: PointState) -> Move:
        """Stay put where γ is too long, and step back from where F is not finite."""
        old = state.point
        ratio = ratio_at(old)
        stay = Move(
            old, jnp.zeros_like(state.tau), state.memory, ratio, evals(problem, 0, 0)
        )
        go = lambda: self._move(problem, state)
        move = lax.cond(state.step_size.trusts(ratio), go, lambda: stay)
        finite = jnp.isfinite(move.point._merit)
        return move._replace(
            point=select(finite, move.point, old),
            ratio=jnp.where(finite, move.ratio, jnp.nan),
        )


def ratio_at(point: Point) -> Scalar:
    """γ times F's slope between z and z̄, or 0 if F(z̄) has not been needed."""
    known = point._extragradient
    return jnp.zeros_like(point.step_size) if known is None else known.ratio
