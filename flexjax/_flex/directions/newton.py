"""Semismooth Newton (Qi and Sun 1993) on proximal-point subproblems (Rockafellar 1976).

Plain Newton cycles between the active sets of a nonsmooth problem, and runs away along the
null space of a singular one. So we solve 0 ∈ F(y) + μ(y − anchor) + ∂g(y) instead. That
problem is strongly monotone, and its solution is nearer than the anchor to every true
solution. Once it is solved well enough (Solodov and Svaiter 1999), the anchor moves
there and μ falls. If it resists, μ rises.

The default solver takes the same steps, in its own scaling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._flat.jacobians import has_forward_derivative, newton_system, value_and_matrix
from ..._flat.natural_map import Face, face_at, with_borderline_rows
from ..._flat.problem import FlatProblem
from ..._jax.sums import norms
from ..._linalg.base import AbstractInverse, Linear
from ..._linalg.sparse import Sparse
from ..._util.arrays import (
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
from ..lyapunov import Point
from .base import AbstractDirection, require_dense_fits

_ACCURACY = 0.9  # of a subproblem's solution, relative to the pull of the anchor
_ATTEMPTS = 10  # Newton steps before a subproblem is given up
# The equation y = prox(y − sF(y), s) has the same solutions for every step s, but s decides which
# constraints Newton takes for active. With s as short as γ it sees only those that it nearly
# touches, and jumps across the others. With s as long as 1/μ it takes too many for active. We use
# s = γ(10γμ)^−0.8, which lies between the two, and this is that exponent.
_LOOKAHEAD = 0.8
_FRACTIONS = 0.5 ** np.arange(6)  # of a Newton step, to try when it crosses kinks
PROXES_IN_A_STEP = 3 + len(_FRACTIONS)


class Path(NamedTuple):
    y: Vector  # Newton's own iterate, kept even when the line search refuses it
    anchor: Vector
    mu: Scalar
    solved_mu: Scalar  # of the last subproblem that was solved
    attempts: Count  # on the present subproblem

    def restarted(self, y: Vector, mu: Scalar) -> "Path":
        return Path(y, y, mu, self.solved_mu, jnp.int32(0))

    def times(self, scaling: Vector) -> "Path":
        return self._replace(y=scaling * self.y, anchor=scaling * self.anchor)


class Step(NamedTuple):
    """Newton's step on y = prox(v), where v = y − s(F + the anchor's pull)."""

    v: Vector
    face: Face
    factor: AbstractInverse  # of the equation's Jacobian
    solve: Linear
    move: Vector  # NaN if that Jacobian is singular
    change: Vector  # what the move does to v


def next_subproblem(
    problem: FlatProblem, path: Path, F: Vector, gamma: Scalar, safe: Vector
) -> tuple[Path, Flag]:
    """Judge the subproblem at y, where F is known. Return the next one, and whether this failed.

    F's slopes are about 1/γ. If the subproblem fails with μ as large as that, the next starts at
    the `safe` point.
    """
    y, anchor, mu, solved_mu, attempts = path
    step = _step_for(mu, gamma)
    pull = step * mu * (y - anchor)
    error = residual_at(problem, y, step * F + pull, step)
    rounding = 16 * eps(y) * step / gamma * norm(jnp.where(error == 0, 0, y))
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
    mu = jnp.where(solved, cut * mu, jnp.where(failed, jnp.minimum(eased, 1 / gamma), mu))
    mu = jnp.maximum(mu, eps(y) ** 2 / gamma)

    anchor = jnp.where(solved, y, jnp.where(hopeless, safe, anchor))
    attempts = jnp.where(failed, 0, jnp.where(solved, 1, attempts + 1))
    return Path(y, anchor, mu, solved_mu, attempts), failed


def newton_step(
    problem: FlatProblem, path: Path, F: Vector, jacobian: Matrix | Sparse, gamma: Scalar
) -> Step:
    """With μ = 0 it is the step on the problem itself, regularised only against rounding."""
    y, step = path.y, jnp.where(path.mu == 0, gamma, _step_for(path.mu, gamma))
    push = step * (F + path.mu * (y - path.anchor))
    v = y - push
    v = jnp.where(path.mu == 0, with_borderline_rows(problem, y, v), v)
    face = face_at(problem, jacobian, v, step)
    mu = jnp.maximum(path.mu, lax.stop_gradient(face.regularisation()))
    factor, solve = newton_system(problem, face.dP, face.jacobian, step, mu)
    move = -solve(residual_at(problem, y, push, step))
    if problem.is_free:
        return Step(v, face, factor, solve, move, move)
    change = step * (face.jacobian @ move + mu * move)
    fraction = _best_fraction(problem, y, move, push, change, step)
    return Step(v, face, factor, solve, fraction * move, move - change)


def residual_at(problem: FlatProblem, y: Vector, push: Vector, step: Scalar) -> Vector:
    """y − prox(y − push), without rounding a small push away against y."""
    if problem.is_free:
        return push
    y_bar = problem.prox(y - push, step)
    return jnp.where(y_bar == y - push, push, y - y_bar)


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
        return Path(point.z, point.z, mu, mu, jnp.int32(0))

    def restart(self, problem: FlatProblem, point: Point, memory: Path) -> Path:
        return memory  # the subproblems do not depend on γ

    def propose(self, problem: FlatProblem, point: Point, memory: Path) -> tuple[Vector, Path]:
        F, jacobian = value_and_matrix(problem, memory.y)
        path, has_failed = next_subproblem(problem, memory, F, point.step_size, point.z)
        move = newton_step(problem, path, F, jacobian, point.step_size).move
        # The user's F must not see a NaN of ours.
        ahead = select(all_finite(move), path._replace(y=path.y + move), given_up(path))
        return path.y + move - point.z, select(has_failed, path._replace(y=path.anchor), ahead)

    def evaluations(self, problem: FlatProblem, memory: Path) -> tuple[int, int]:
        return 1, PROXES_IN_A_STEP


def given_up(path: Path) -> Path:
    return path._replace(attempts=jnp.int32(_ATTEMPTS))


def _step_for(mu: Scalar, gamma: Scalar) -> Scalar:
    # Limited, since F's rounding is stretched too and could hide a small entry of z.
    return gamma * jnp.clip(10 * gamma * mu, eps(mu) ** 0.5, 1) ** -_LOOKAHEAD


def _best_fraction(
    problem: FlatProblem, y: Vector, move: Vector, push: Vector, change: Vector, step: Scalar
) -> Scalar:
    """The fraction of `move` with the least residual. F is linearised, so it costs no F."""

    def error(t: Scalar) -> Scalar:
        at = y + t * move
        return norms(at - problem.prox(at - push - t * change, step))[0]

    fractions = jnp.asarray(_FRACTIONS, y.dtype)
    return fractions[jnp.argmin(jax.vmap(error)(fractions))]
