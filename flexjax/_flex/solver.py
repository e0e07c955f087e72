"""What the loop asks of a solver and its state."""

import abc
from typing import Any, ClassVar, Generic, NoReturn, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._flat.candidate import Candidate, Evals, evals
from .._flat.flatten import flatten, flatten_as
from .._flat.problem import FlatProblem
from .._jax.platform import full_precision
from .._problem import Problem
from .._util.arrays import Flag, Scalar, Vector
from .._util.inputs import cast_floats, require, require_positive
from .._util.layout import Layout
from .step_size import StepSize, initial_step_size


class AbstractState(eqx.Module):
    """A solver's state. Its properties are public. It is not a format to store."""

    layout: Layout = eqx.field(static=True)
    step_size: StepSize
    evals: Evals
    candidate_is_estimate: ClassVar[bool] = False

    @property
    def z(self) -> PyTree:
        """The current iterate, shaped like `z0`. It may lie outside the feasible set."""
        return self.layout.unflatten(self.iterate())

    @property
    def f_evals(self) -> Int[Array, ""]:
        """The evaluations of F so far."""
        return self.evals[..., 0]

    @property
    def prox_evals(self) -> Int[Array, ""]:
        """The evaluations of the prox so far."""
        return self.evals[..., 1]

    @abc.abstractmethod
    def iterate(self) -> Vector: ...

    @abc.abstractmethod
    def candidate(self, problem: FlatProblem) -> Candidate:
        """The point to return if the solve ends here."""

    def diagnostics(self, problem: FlatProblem) -> tuple[Scalar | float, Scalar | float]:
        """V and τ, for the history."""
        return jnp.nan, jnp.nan

    def exact_candidate(self, problem: FlatProblem) -> Candidate:
        """The candidate with its true error. It costs one F if `candidate` only estimates it."""
        return self.candidate(problem)

    def can_recover(self) -> Flag:
        """Whether a shorter step may yet cure a candidate that is not finite."""
        return jnp.array(False)

    def has_overshot(self) -> Flag:
        """Whether the candidate comes from a step that proved too long, and will be shortened."""
        return jnp.array(False)


S = TypeVar("S", bound=AbstractState)


class AbstractSolver(eqx.Module, Generic[S]):
    """A method that takes one step at a time. `solve` runs it; so can your own loop."""

    step_size: ArrayLike | None = eqx.field(default=None, kw_only=True)

    _takes_prox: ClassVar[bool] = True
    _default_step: ClassVar[float] = 0.9  # times 1/L
    _longest_step: ClassVar[float] = 1.0  # times 1/L, and not itself allowed

    def __check_init__(self) -> None:
        self._check_parameters()

    @property
    def is_factorising(self) -> bool:
        """Whether a step solves with the Jacobian, so that a sparse factor would help."""
        return False

    def init(self, problem: Problem, z0: PyTree = None) -> S:
        """Return the state at `z0`, or at `problem.start`. `state.z` is its iterate."""
        with full_precision():
            flat, z0 = flatten(problem, z0)
            self.validate(flat)
            return _init(cast_floats(self, flat.layout.dtype), flat, z0)

    def step(self, problem: Problem, state: S) -> S:
        """Return the state one step later."""
        with full_precision():
            flat = flatten_as(problem, state.layout)
            return _step(cast_floats(self, state.layout.dtype), flat, state)

    @abc.abstractmethod
    def first_state(self, problem: FlatProblem, z: Vector) -> S: ...

    @abc.abstractmethod
    def next_state(self, problem: FlatProblem, state: S) -> S: ...

    def _check_parameters(self) -> Any:
        """Raise for an invalid parameter; for traced ones, return whether all are valid."""
        return self.step_size is None or require_positive(self.step_size, "step_size")

    def validate(self, problem: FlatProblem) -> Any:
        """Like `_check_parameters`, but also against the problem."""
        name = type(self).__name__
        if not (self._takes_prox or problem.is_free):
            raise ValueError(f"`{name}` takes no `prox`. Use `ProxFLEX` or the default solver.")
        valid = self._check_parameters()
        if problem.lipschitz is None:
            return valid
        valid &= require_positive(problem.lipschitz, "lipschitz")
        if self.step_size is None:
            return valid
        message = (
            f"`step_size` must be below {self._longest_step:.3g}/`lipschitz` for `{name}`. "
            "Shorten it, or leave it out."
        )
        short = lambda step, L: step * L < self._longest_step
        return valid & require(short, self.step_size, problem.lipschitz, message=message)

    def _start(self, problem: FlatProblem, z: Vector) -> tuple[Vector, StepSize, Evals]:
        """F at the start, the first step size, and what both cost."""
        F = jnp.where(self.validate(problem), problem.F(z), jnp.nan)
        step_size, cost = self._first_step(problem, z, F)
        return F, step_size, cost + evals(problem, 1, 0)

    def _first_step(self, problem: FlatProblem, z: Vector, F: Vector) -> tuple[StepSize, Evals]:
        return initial_step_size(problem, z, F, self.step_size, self._default_step)


@eqx.filter_jit
def _init(solver: AbstractSolver[S], problem: FlatProblem, z0: PyTree) -> S:
    return solver.first_state(problem, problem.layout.flatten(z0))


@eqx.filter_jit
def _step(solver: AbstractSolver[S], problem: FlatProblem, state: S) -> S:
    return solver.next_state(problem, state)


class AbstractDirectSolver(AbstractSolver[Any]):
    """Only `solve` can run it, through a kind of its own."""

    def refuse_loop(self) -> NoReturn:
        raise ValueError(
            f"`{type(self).__name__}` pivots outside the loop, so it takes no `history`, "
            "`progress`, `max_steps=0`, `Unrolled` or `step_size`, and cannot be stepped by hand."
        )

    def _check_parameters(self) -> Any:
        return self.step_size is None or self.refuse_loop()

    def first_state(self, problem: FlatProblem, z: Vector) -> NoReturn:
        self.refuse_loop()

    def next_state(self, problem: FlatProblem, state: Any) -> NoReturn:
        self.refuse_loop()
