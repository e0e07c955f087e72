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

from ..._directions.base import AbstractDirection
from ..._directions.newton import Equation, Newton, Path
from ..._flat.point import Point
from ..._flat.problem import FlatProblem
from ..._linalg.sparse import spread
from ..._schedule.branches import unless
from ..._util.arrays import Count, Flag, Scalar, Vector, all_finite, eps, norm

# The most that the model may err, as a share of the whole step or of its change in F. Newton's step
# down a tail such as exp(−z) or 1/z errs by at least 1/e, which must not pass.
_MODEL_ERROR = 0.3
_UPHILL = 0.7  # the cosine between a step and the F that it removes, above which it goes uphill
_MOST_HALVINGS = 80
# Short steps follow the players' gradients, which in a non-monotone game can circle for ever. So
# after this many, Newton's steps are taken whole.
_MOST_SHORTENED = 64


def trusted_share(holds_at: Callable[[Scalar], Flag], like: Vector) -> tuple[Scalar, Count]:
    """The largest of 1, ½, ¼, … at which the model holds, as it does half way; and the trials."""

    def halve(search: tuple[Scalar, Count, Count]) -> tuple[Scalar, Count, Count]:
        share, in_a_row, trials = search
        return share / 2, jnp.where(holds_at(share / 2), in_a_row + 1, 0), trials + 1

    goes_on = lambda search: (search[1] < 2) & (search[2] < _MOST_HALVINGS)
    first = jnp.full((), 2, like.dtype), jnp.int32(0), jnp.int32(0)
    half, _, trials = lax.while_loop(goes_on, halve, first)
    return 2 * half, trials


class TrustedNewton(Newton):
    """After a step that had to be shortened, μ rises, as in the method of Levenberg and Marquardt.

    If such a step also goes uphill, it is refused whole. It heads away from where the players' own
    gradients lead, as Newton's can if F is not monotone, and a larger μ turns it round.
    """

    def _controlled(
        self, problem: FlatProblem, equation: Equation, path: Path, move: Vector
    ) -> Path:
        if problem.operator.is_affine or problem.operator.is_bilinear:
            return super()._controlled(problem, equation, path, move)
        share, trials = _newtons_share(problem, equation, path, move)
        is_whole, y = share == 1, path.y + share * move
        return path._replace(
            y=y,
            anchor=jnp.where(is_whole, path.anchor, y),
            mu=jnp.where(is_whole, path.mu, 4 * path.mu),
            attempts=jnp.where(is_whole, path.attempts, 0),
            trials=trials,
            shortened=path.shortened + jnp.int32(~is_whole),
        )


def _newtons_share(
    problem: FlatProblem, equation: Equation, path: Path, move: Vector
) -> tuple[Scalar, Count]:
    """The model's error counts by the move that would correct it (Deuflhard 2004, chapter 3).

    So a stiff entry of F, as across a curved valley, does not hold back the whole step.
    """
    problem, (F, J, step, push), path, move = lax.stop_gradient((problem, equation[:4], path, move))
    change = J @ move
    shifted_change = change + path.mu * move
    allowed = _MODEL_ERROR * jnp.max(jnp.abs(move))
    rounding = eps(F) ** 0.5 * spread(J, path.y) + 16 * eps(F) * jnp.abs(F)

    def holds_at(share: Scalar) -> Flag:
        y = path.y + share * move
        error = problem.F(y) - F - share * change
        error = step * jnp.where(jnp.abs(error) <= rounding, 0, error)
        if not problem.is_free:  # An error in an entry that the prox clamps does no harm.
            v = y - push - share * step * shifted_change
            ends = lax.map(lambda v: problem.prox(v, step), jnp.stack([v, v - error]))
            error = jnp.where(all_finite(error), ends[0] - ends[1], jnp.nan)
        is_small = jnp.abs(equation.solve(error)) <= allowed * jnp.minimum(4 * share, 1)
        return jnp.all(is_small) | ~(allowed > 0) | (path.shortened >= _MOST_SHORTENED)

    share, trials = trusted_share(holds_at, move)
    is_uphill = move @ shifted_change < -_UPHILL * norm(move) * norm(shifted_change)
    return jnp.where((share < 1) & is_uphill, 0, share), trials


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
    allowed = _MODEL_ERROR * jnp.max(jnp.abs(change)) + rounding

    def holds_at(share: Scalar) -> Flag:
        error = problem.F(point.z + share * d) - point.F - share * change
        # The line search deals with a step to where F is not finite.
        return jnp.all(jnp.abs(error) <= allowed) | ~all_finite(change)

    return trusted_share(holds_at, d)
