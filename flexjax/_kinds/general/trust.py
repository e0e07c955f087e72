"""The default's directions, kept within the region where a linear model of F holds.

FLEX takes any step that lowers the residual. For a monotone F that is safe. But where F fades to
zero far away, as logit demand does, a long step lowers the residual and loses the solution. So we
compare F with its model at the end and the middle of a step, and halve the step until they agree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._flat.problem import FlatProblem
from ..._flex.directions.base import AbstractDirection
from ..._flex.lyapunov import Point
from ..._jax.branches import unless
from ..._util.arrays import Count, Flag, Scalar, Vector, all_finite, divide, eps, greatest, norm

# The most that the model may err, as a share of the whole step or of its change in F. Newton's step
# down a tail such as exp(−z) or 1/z errs by at least 1/e, which must not pass.
MODEL_ERROR = 0.3
# A slope that is about to underflow gives a step that is too long by much of the floats' range.
_HALVINGS_PER_EXPONENT = 5 / 8


def trusted_share(error_at: Callable[[Scalar], Scalar], like: Vector) -> tuple[Scalar, Flag, Count]:
    """The largest of 1, ½, ¼, … at which the model's error is at most 1, as it is half way.

    Also whether any error was NaN, and how many were measured.
    """

    def halve(search: tuple[Scalar, Count, Flag, Count]) -> tuple[Scalar, Count, Flag, Count]:
        share, in_a_row, has_met_nan, trials = search
        error = error_at(share / 2)
        in_a_row = jnp.where(error <= 1, in_a_row + 1, 0)
        return share / 2, in_a_row, has_met_nan | jnp.isnan(error), trials + 1

    most = int(_HALVINGS_PER_EXPONENT * jnp.finfo(like.dtype).maxexp)
    goes_on = lambda search: (search[1] < 2) & (search[3] < most)
    first = jnp.full((), 2, like.dtype), jnp.int32(0), jnp.array(False), jnp.int32(0)
    half, _, has_met_nan, trials = lax.while_loop(goes_on, halve, first)
    return 2 * half, has_met_nan, trials


class _Region(NamedTuple):
    inner: PyTree
    radius: Scalar  # the length over which F was last seen to be nearly linear
    trials: Count  # the evaluations of F for the last proposal


class Trusted(AbstractDirection):
    """For a direction with no Jacobian, whose model is the line through F at the step's two ends.

    Its steps are cheap, so only those longer than the last to pass are tested.
    """

    direction: AbstractDirection

    def init(self, problem: FlatProblem, point: Point) -> _Region:
        inner = self.direction.init(problem, point)
        return _Region(inner, jnp.zeros_like(point.step_size), jnp.int32(0))

    def restart(self, problem: FlatProblem, point: Point, memory: _Region) -> _Region:
        return memory._replace(inner=self.direction.restart(problem, point, memory.inner))

    def propose(
        self, problem: FlatProblem, point: Point, memory: _Region
    ) -> tuple[Vector, _Region]:
        d, inner = self.direction.propose(problem, point, memory.inner)
        length = norm(lax.stop_gradient(d))

        def test() -> tuple[Scalar, Scalar, Count]:
            change = lax.stop_gradient(problem.F(point.z + d) - point.F)
            share, trials = _secants_share(*lax.stop_gradient((problem, point, d)), change)
            return share, jnp.where(all_finite(change), share * length, memory.radius), trials + 1

        is_tested = (length > memory.radius) & (length < jnp.inf)
        untested = jnp.ones_like(length), memory.radius, jnp.int32(0)
        share, radius, trials = unless(~is_tested, untested, test)
        return share * d, _Region(inner, radius, trials)

    def update(self, memory: _Region, old: Point, new: Point, tau: Scalar) -> _Region:
        return memory._replace(inner=self.direction.update(memory.inner, old, new, tau))

    def evaluations(self, problem: FlatProblem, memory: _Region) -> tuple[Any, Any]:
        f_evals, prox_evals = self.direction.evaluations(problem, memory.inner)
        return f_evals + memory.trials, prox_evals


def _secants_share(
    problem: FlatProblem, point: Point, d: Vector, change: Vector
) -> tuple[Scalar, Count]:
    rounding = eps(d) ** 0.5 * jnp.max(jnp.abs(point.z)) / point.step_size
    allowed = MODEL_ERROR * jnp.max(jnp.abs(change)) + rounding

    def error_at(share: Scalar) -> Scalar:
        error = problem.F(point.z + share * d) - point.F - share * change
        # The line search deals with a step to where F is not finite.
        return jnp.where(all_finite(change), divide(greatest(jnp.abs(error)), allowed), 0)

    share, _, count = trusted_share(error_at, d)
    return share, count
