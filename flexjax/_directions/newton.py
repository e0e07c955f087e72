"""Semismooth Newton (Qi and Sun 1993) on proximal-point subproblems (Rockafellar 1976).

Plain Newton cycles between the active sets of a nonsmooth problem, and runs away along the
null space of a singular one. So we solve 0 ∈ F(y) + μ(y − anchor) + ∂g(y) instead. That
problem is strongly monotone, and its solution is nearer than the anchor to every true
solution. Once it is solved well enough (Solodov and Svaiter 1999), the anchor moves
there and μ falls. If it resists, μ rises.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._flat.jacobians import has_forward_derivative, linearise, newton_system, value_and_matrix
from .._flat.point import Point
from .._flat.problem import FlatProblem
from .._linalg.sparse import Sparse
from .._schedule.sums import norms
from .._util.arrays import (
    Count,
    Flag,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    norm,
    select,
    sqrt,
)
from .base import AbstractDirection, require_dense_fits

_ACCURACY = 0.9  # of a subproblem's solution, relative to the pull of the anchor
_ATTEMPTS = 10  # Newton steps before a subproblem is given up
# The equation y = prox(y − sF(y), s) has the same solutions for every step s, but s decides which
# constraints Newton takes for active. With s as short as γ it sees only those that it nearly
# touches, and jumps across the others. With s as long as 1/μ it takes too many for active. We use
# s = γ(10γμ)^−0.8, which lies between the two, and this is that exponent.
_LOOKAHEAD = 0.8
_FRACTIONS = 0.5 ** np.arange(6)  # of a Newton step, to try when it crosses kinks


class Path(NamedTuple):
    y: Vector  # Newton's own iterate, kept even when the line search refuses it
    anchor: Vector
    mu: Scalar
    solved_mu: Scalar  # of the last subproblem that was solved
    attempts: Count  # on the present subproblem
    trials: Count  # further evaluations of F for the last step
    shortened: Count  # the steps so far that were not taken whole


class Equation(NamedTuple):
    """y = prox(y − push, step) at the path's y, where push is step × (F + the anchor's pull)."""

    F: Vector
    jacobian: Matrix | Sparse
    step: Scalar
    push: Vector
    solve: Callable[[Vector], Vector]  # with the equation's own Jacobian


class Newton(AbstractDirection):
    """Regularised semismooth Newton, with the Jacobian taken through the prox.

    It needs the fewest steps by far, also on ill-conditioned and singular problems. Each
    step factorises an n × n matrix, so choose it up to a few thousand unknowns. F and the
    prox must have forward derivatives. It sets its own step length, so `backtracks=0`
    is enough. With a sparse matrix and an entrywise prox, `solve` gives it a sparse factor.
    """

    @property
    def is_factorising(self) -> bool:
        return True

    def init(self, problem: FlatProblem, point: Point) -> Path:
        if problem.sparsity is None:
            require_dense_fits("The direction `Newton`", point.z)
        if not has_forward_derivative(problem):
            raise ValueError(
                "`Newton` needs forward derivatives of F and the prox, which "
                "`jax.pure_callback` and `jax.custom_vjp` lack. Use `Anderson` or `Broyden`."
            )
        # With this μ the first step is at most a few times as long as z.
        size = norm(point.r)
        mu = 0.3 * divide(size, jnp.maximum(norm(point.z_bar), size), 1.0) / point.step_size
        return Path(point.z, point.z, mu, mu, *[jnp.int32(0)] * 3)

    def restart(self, problem: FlatProblem, point: Point, memory: Path) -> Path:
        return memory  # the subproblems do not depend on γ

    def propose(self, problem: FlatProblem, point: Point, memory: Path) -> tuple[Vector, Path]:
        F, jacobian = value_and_matrix(problem, memory.y)
        path, step, push, has_failed = _next_subproblem(problem, point, memory, F)
        y_bar, dP = linearise(lambda v: problem.prox(v, step), path.y - push)
        _, solve = newton_system(problem, dP, jacobian, step, path.mu)
        move = -solve(push if problem.is_free else path.y - y_bar)
        is_singular = ~all_finite(move)
        move = jnp.where(is_singular, 0, move)  # The user's F must not see a NaN of ours.
        if not problem.is_free:
            change = step * (jacobian @ move + path.mu * move)
            move *= _best_fraction(problem, path.y, move, push, change, step)
        ahead = self._controlled(problem, Equation(F, jacobian, step, push, solve), path, move)
        d = jnp.where(is_singular, jnp.nan, ahead.y - point.z)
        ahead = ahead._replace(attempts=jnp.where(is_singular, _ATTEMPTS, ahead.attempts))
        return d, select(has_failed, path._replace(y=path.anchor, trials=ahead.trials), ahead)

    def evaluations(self, problem: FlatProblem, memory: Path) -> tuple[Count, Count]:
        return 1 + memory.trials, 2 + len(_FRACTIONS) + 2 * memory.trials

    def _controlled(
        self, problem: FlatProblem, equation: Equation, path: Path, move: Vector
    ) -> Path:
        """The path after the move. The default solver may shorten it."""
        return path._replace(y=path.y + move)


def _next_subproblem(
    problem: FlatProblem, point: Point, path: Path, F: Vector
) -> tuple[Path, Scalar, Vector, Flag]:
    """The path with its next anchor and μ, the equation's step and push, and whether it failed."""
    y, anchor, mu, solved_mu, attempts, *counts = path
    gamma = point.step_size
    # Limited, since F's rounding is stretched too and could hide a small entry of z.
    stretch = jnp.clip(10 * gamma * mu, eps(y) ** 0.5, 1) ** -_LOOKAHEAD
    step = gamma * stretch

    pull = step * mu * (y - anchor)
    error = step * F + pull if problem.is_free else y - problem.prox(y - step * F - pull, step)
    rounding = 16 * eps(y) * stretch * norm(jnp.where(error == 0, 0, y))
    slack = divide(norm(error), norm(pull) + rounding)
    solved = (attempts > 0) & (slack <= _ACCURACY)
    failed = ~solved & ((attempts >= _ATTEMPTS) | ~all_finite(error))

    # The easier the subproblem was, the further μ falls.
    boldest = 1e-4 if problem.is_free else 0.1  # a kink can lie just ahead
    cut = jnp.where(attempts == 1, jnp.clip(slack, boldest, 0.25), 0.25)
    cut = jnp.where(attempts > 2, 0.5, cut)
    eased = jnp.maximum(4 * mu, sqrt(mu) * sqrt(solved_mu))
    hopeless = failed & (gamma * mu > 0.99)
    solved_mu = jnp.where(solved, mu, solved_mu)
    mu = jnp.where(solved, cut * mu, jnp.where(failed, eased, mu))
    mu = jnp.clip(mu, 8 * eps(y) / gamma, 1 / gamma)

    anchor = jnp.where(solved, y, jnp.where(hopeless, point.z, anchor))
    attempts = jnp.where(failed, 0, jnp.where(solved, 1, attempts + 1))
    push = step * F + jnp.where(solved, 0, pull)
    return Path(y, anchor, mu, solved_mu, attempts, *counts), step, push, failed


def _best_fraction(
    problem: FlatProblem, y: Vector, move: Vector, push: Vector, change: Vector, step: Scalar
) -> Scalar:
    """The fraction of `move` with the least residual. F is linearised, so it costs no F."""

    def error(t: Scalar) -> Scalar:
        at = y + t * move
        return norms(at - problem.prox(at - push - t * change, step))[0]

    fractions = jnp.asarray(_FRACTIONS, y.dtype)
    return fractions[jnp.argmin(jax.vmap(error)(fractions))]
