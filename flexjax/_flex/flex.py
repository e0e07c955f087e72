"""FLEX, I-FLEX and Prox-FLEX (Upadhyaya, Latafat and Giselsson 2025)."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._flat.candidate import Evals, evals
from .._flat.problem import FlatProblem
from .._jax.shield import shielded
from .._util.arrays import Scalar, Vector
from .._util.inputs import require, require_count, require_nonnegative
from .directions.base import AbstractDirection, require_direction
from .line_search import Acceptance, line_search
from .lyapunov import Point, free_point
from .point_method import AbstractPointMethod, Move, PointState


class AbstractFLEX(AbstractPointMethod):
    """Follows a direction as far as the Lyapunov function allows."""

    direction: AbstractDirection

    @property
    def is_factorising(self) -> bool:
        return self.direction.is_factorising

    @abc.abstractmethod
    def _acceptance(self) -> Acceptance: ...

    def _check_parameters(self) -> Any:
        require_direction(self.direction, "direction")
        rule, valid = self._acceptance(), super()._check_parameters()
        require_count(rule.backtracks, "backtracks", 0)
        for name in ("rho", "sigma", "beta"):
            if (value := getattr(rule, name)) is not None:
                message = f"`{name}` must lie strictly between 0 and 1."
                valid &= require(lambda x: (x > 0) & (x < 1), value, message=message)
        if rule.strong_monotonicity is not None:
            valid &= require_nonnegative(rule.strong_monotonicity, "strong_monotonicity")
        return valid

    def _fresh_memory(self, problem: FlatProblem, point: Point) -> PyTree:
        return self.direction.init(problem, point)

    def _restart(self, problem: FlatProblem, point: Point, memory: PyTree) -> PyTree:
        return self.direction.restart(problem, point, memory)

    def _remember(self, move: Move, old: Point) -> PyTree:
        return self.direction.update(move.memory, old, move.point, move.tau)

    def _move(self, problem: FlatProblem, state: PointState) -> Move:
        d, memory = self._propose(problem, state)
        found = line_search(
            problem, state.point, d, self._acceptance(), state.step_size, self._visit
        )
        cost = found.cost + evals(problem, *self.direction.evaluations(problem, memory))
        return Move(found.point, found.tau, memory, found.ratio, cost)

    def _propose(self, problem: FlatProblem, state: PointState) -> tuple[Vector, PyTree]:
        propose, args = (type(self.direction).propose, (problem, state.point, state.memory))
        if problem.is_unrolled:
            result = shielded(propose, self.direction, *args)
        else:
            result = self.direction.propose(*args)
        shape = state.point.z.shape
        if not isinstance(result, tuple) or len(result) != 2 or jnp.shape(result[0]) != shape:
            raise ValueError(
                f"`{type(self.direction).__name__}.propose` must return `(d, memory)`, "
                f"with d a flat vector of shape {shape}."
            )
        return jnp.asarray(result[0], state.point.z.dtype), result[1]


class _AbstractFreeFLEX(AbstractFLEX):
    """With g = 0 a trial costs one F, because V = ‖F‖²."""

    _takes_prox: ClassVar[bool] = False

    def _complete(
        self, problem: FlatProblem, z: Vector, F: Vector, step: Scalar
    ) -> tuple[Point, Evals]:
        return free_point(problem, z, F, step), evals(problem, 0, 0)


class FLEX(_AbstractFreeFLEX):
    """Fast line-search extragradient, for problems without a prox.

    A trial costs one evaluation of F, half of what `ProxFLEX` pays.

    Args:
        direction: Proposes the steps.
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
        rho: The full step is taken if it multiplies √V by at most this.
        sigma: A shorter step must achieve this share of EG's guaranteed decrease.
        beta: The factor by which each backtrack shortens the step.
        backtracks: How many shorter steps to try before a plain EG step.
    """

    rho: ArrayLike = eqx.field(default=0.99, kw_only=True)
    sigma: ArrayLike = eqx.field(default=0.1, kw_only=True)
    beta: ArrayLike = eqx.field(default=0.3, kw_only=True)
    backtracks: int = eqx.field(default=2, kw_only=True, static=True)

    def _acceptance(self) -> Acceptance:
        return Acceptance(self.rho, self.sigma, self.beta, self.backtracks)


class IFLEX(_AbstractFreeFLEX):
    """FLEX for an injective F, with one test for all step lengths. It takes no prox.

    Args:
        direction: Proposes the steps.
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
        sigma: A step must achieve this share of EG's guaranteed decrease.
        beta: The factor by which each backtrack shortens the step.
        backtracks: How many shorter steps to try. The paper sets no limit; past this one
            the step is a plain EG step.
    """

    sigma: ArrayLike = eqx.field(default=0.1, kw_only=True)
    beta: ArrayLike = eqx.field(default=0.01, kw_only=True)
    backtracks: int = eqx.field(default=5, kw_only=True, static=True)

    def _acceptance(self) -> Acceptance:
        return Acceptance(None, self.sigma, self.beta, self.backtracks)


class ProxFLEX(AbstractFLEX):
    """FLEX for any prox. A trial costs two evaluations of F and two proxes.

    Args:
        direction: Proposes the steps.
        step_size: γ, below 1/L. By default 0.9/L, or adaptive if L is not given.
        rho: The full step is taken if it multiplies √V by at most this.
        sigma: A shorter step must achieve this share of EG's guaranteed decrease.
        beta: The factor by which each backtrack shortens the step.
        backtracks: How many shorter steps to try before a plain EG step.
        strong_monotonicity: μ, if F is known to be μ-strongly monotone. The line search
            then asks for more, so that V falls linearly whatever the direction does.
    """

    rho: ArrayLike = eqx.field(default=0.99, kw_only=True)
    sigma: ArrayLike = eqx.field(default=0.1, kw_only=True)
    beta: ArrayLike = eqx.field(default=0.3, kw_only=True)
    backtracks: int = eqx.field(default=2, kw_only=True, static=True)
    strong_monotonicity: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def _acceptance(self) -> Acceptance:
        return Acceptance(
            self.rho, self.sigma, self.beta, self.backtracks, self.strong_monotonicity
        )
