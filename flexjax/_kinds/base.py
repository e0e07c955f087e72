"""What a kind of problem owes: a solve, its evidence, and a derivative.

`attempt` finds a point and has `_success` judge its evidence. A kind with a fallback gives the
members that were refused to `fall_back`. For the derivative the kind states the `equations` that
hold at its answer, and the `linear_solve` for their Jacobian, whose factor `attempt` may hand over.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._flat.candidate import Evals
from .._flat.options import Options, padded
from .._flat.problem import FlatProblem
from .._jax.batching import scheduled, scheduled_unless
from .._jax.one_kernel import fits_one_kernel
from .._jax.ways import Way, in_blocks
from .._linalg.base import AbstractInverse, Linear
from .._solution import Status
from .._success import Tolerance, default_rtol
from .._util.arrays import Count, Flag, Scalar, Vector, select

if TYPE_CHECKING:
    from .tangent import Linearised, LinearSolve

_VERDICTS = (
    Status.SUCCESS.value,
    Status.INFEASIBLE.value,
    Status.UNBOUNDED.value,
    Status.SADDLE.value,
)


class Request(eqx.Module):
    """What `solve` was asked for."""

    tolerance: Tolerance
    options: Options = eqx.field(static=True)
    keeps_factor: bool = eqx.field(static=True, default=False)  # for a derivative

    @property
    def aim(self) -> Scalar:
        """The relative error to work towards: the smaller of `rtol` and its default."""
        atol, rtol, _ = self.tolerance
        usual = jnp.asarray(default_rtol(atol.dtype), atol.dtype)
        return usual if rtol is None else jnp.minimum(usual, rtol)

    def steps_after(self, first: "Outcome") -> Count:
        return self.options.max_steps - first.steps


class Outcome(NamedTuple):
    point: Vector  # in the kind's own terms; `value` turns it into the user's
    status: Count
    residual: Scalar  # in the user's units
    steps: Count
    evals: Evals
    active_set: PyTree  # the constraints that hold at the point, and the scaling that it is in
    rank: Count  # the `Rank` of the Jacobian on that active set
    is_easy: Flag  # whether the derivative's first try, with `factor` or by iteration, may serve
    factor: AbstractInverse | None = None  # of that Jacobian; it may be rough
    history: Float[Array, "max_steps 5"] | None = None


def blank_outcome(
    z: Vector, active_set: PyTree, request: Request, factor: AbstractInverse | None = None
) -> Outcome:
    """The shapes of a kind's outcome, for a caller that must state them before it is traced."""
    options, count, number = request.options, jnp.int32(0), jnp.zeros((), z.dtype)
    history = jnp.zeros((options.max_steps, 5), z.dtype) if options.history else None
    ending = z, count, number, count, jnp.zeros(2, jnp.int32)
    factor = factor if request.keeps_factor else None
    return Outcome(*ending, active_set, count, jnp.array(False), factor, history)


class AbstractKind(eqx.Module):
    # How a CPU runs a batch. Blocks suit a kind whose work is about the same for every member.
    on_cpu: ClassVar[Way] = staticmethod(in_blocks)
    handed_on: ClassVar[tuple[Status, ...]] = (Status.STALLED,)  # the endings that get a fallback

    @property
    def has_fallback(self) -> bool:
        return False

    @abc.abstractmethod
    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome: ...

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        """Another try, where `first` has a status in `handed_on`. It keeps no factor."""
        raise NotImplementedError

    def resume(self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome) -> Outcome:
        """As another kind's fallback: go on from z0, after the steps and history of `first`."""
        raise NotImplementedError

    def blank(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        """The shapes of its outcome, for a caller that must state them before it is traced."""
        raise NotImplementedError

    def value(self, problem: FlatProblem, point: Vector, active_set: PyTree) -> Vector:
        return point

    @abc.abstractmethod
    def equations(self, problem: FlatProblem, point: Vector, active_set: PyTree) -> Vector:
        """Zero at the solution, also as the data move a little. The slopes are about one."""

    def linearise(self, problem: FlatProblem, point: Vector, active_set: PyTree) -> Linear:
        return jax.linearize(lambda point: self.equations(problem, point, active_set), point)[1]

    @abc.abstractmethod
    def linear_solve(self, system: "Linearised") -> "LinearSolve":
        """How the derivative solves with the Jacobian of `equations`, from the parts in `tangent`.

        What is done here, such as making a factor, is done once for all right-hand sides.
        """

    def solve(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        first = scheduled(_attempt, self, problem, z0, request, on_cpu=self.on_cpu)
        return self.with_fallback(problem, z0, request, first) if self.has_fallback else first

    def with_fallback(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        bare, is_over = first._replace(factor=None), _is_over(first.status, self.handed_on)
        args = _fall_back, self, problem, z0, request, bare
        found = scheduled_unless(is_over, bare, *args, room=room(z0))
        return found._replace(factor=first.factor)


def _attempt(kind: AbstractKind, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
    is_inline = fits_one_kernel(z0.size, problem, problem.user_programs)
    outcome = kind.attempt(dataclasses.replace(problem, is_inline=is_inline), z0, request)
    outcome = outcome._replace(history=padded(outcome.history, request.options))
    return outcome if request.keeps_factor else outcome._replace(factor=None)


def _fall_back(
    kind: AbstractKind, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
) -> Outcome:
    """If both fail, we return the point with the smaller residual, and the second's status."""
    second = kind.fall_back(problem, z0, request, first)
    is_final = jnp.isin(second.status, jnp.array(_VERDICTS, jnp.int32))
    is_better = is_final | (second.residual < first.residual)
    status = jnp.where(second.status == Status.NONFINITE.value, first.status, second.status)
    best = select(is_better, second, first)
    return best._replace(
        status=status,
        steps=second.steps,
        evals=second.evals,
        history=padded(second.history, request.options),
    )


@eqx.filter_jit
def _is_over(status: Count, handed_on: tuple[Status, ...]) -> Flag:
    return jnp.all(status != np.array(handed_on, np.int32))


def room(z: Vector) -> int:
    """How many numbers a fallback may hold for one member: a handful of dense matrices."""
    return 8 * z.size**2


def status_of(is_right: Flag, residual: Scalar, ran_out: Flag | bool) -> Count:
    """For a method that has ended, or `ran_out` of the user's steps."""
    failure = jnp.where(ran_out, jnp.int32(Status.MAX_STEPS.value), Status.STALLED.value)
    failure = jnp.where(jnp.isfinite(residual), failure, Status.NONFINITE.value)
    return jnp.where(is_right, Status.SUCCESS.value, failure)
