"""The natural map r(z) = z − prox(z − γF(z)), by which a point is judged and differentiated.

Where an inequality holds exactly but its multiplier is zero, r has a kink. We take the side on
which it stays active. The other can be wrong in every direction: if an equation is written as two
inequalities, dropping both leaves the feasible set whichever way the data move.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._linalg.base import AbstractInverse, Linear
from .._linalg.sensitivity import System
from .._linalg.sparse import Sparse, spread
from .._util.arrays import (
    Count,
    Mask,
    Matrix,
    Scalar,
    Vector,
    divide,
    eps,
    finite_or_zero,
    irregular,
    repeat,
)
from .jacobians import has_forward_derivative, linearise, newton_system, value_and_matrix
from .point import Candidate
from .problem import FlatProblem


class NaturalMap(eqx.Module):
    """The methods take the problem in the user's units, and z in this scaling."""

    scaling: Vector | None
    step: Scalar  # γ, which in this scaling tells the active constraints from the rest

    def scaled(self, problem: FlatProblem) -> FlatProblem:
        return dataclasses.replace(problem, scaling=self.scaling)

    def equations(self, problem: FlatProblem, z: Vector) -> Vector:
        problem = self.scaled(problem)
        F = problem.F(z)
        # The NaN of a failed solve must not reach the prox, whose derivative would spread it.
        F = jnp.where(jnp.isnan(F), 0, F)
        return z - problem.prox(prox_input(problem, z, F, self.step), self.step)

    def linearise(self, problem: FlatProblem, z: Vector) -> Linear:
        problem, forward = self.scaled(problem), has_forward_derivative(problem)
        F, dF = linearise(problem.F, z, forward)
        v = prox_input(problem, z, F, self.step)
        _, dP = linearise(lambda v: problem.prox(v, self.step), v, forward)
        # In this order the transpose, too, cancels the identity before it adds small slopes.
        return lambda dz: dP(self.step * dF(dz)) + (dz - dP(dz))


def prox_input(problem: FlatProblem, z: Vector, F: Vector, step: Scalar) -> Vector:
    """z − γF, but positive for a multiplier that is zero on an active constraint.

    The prox then leaves the multiplier free to move, which is what keeps its constraint active.
    """
    v = z - step * F
    if not any(prox.holds_multipliers for prox in problem.proxes):
        return v
    rounding = 8 * eps(z) * jnp.max(jnp.where(problem.where(lambda p: p.is_dual), 0, jnp.abs(z)))
    is_borderline = problem.where(lambda prox: prox.holds_multipliers) & (jnp.abs(v) <= rounding)
    return v + lax.stop_gradient(jnp.where(is_borderline, 1 - v, 0))


class Face(NamedTuple):
    """The Jacobian at a point, and the prox's derivative there."""

    jacobian: Matrix | Sparse
    dP: Linear
    step: Scalar
    is_free: Mask  # the entries that the prox does not clamp
    is_tied: Mask  # those that it ties together, so that its derivative rounds too

    def regularisation(self) -> Vector:
        """For each row, what to add to the diagonal: just over its rounding, once equilibrated.

        Float64 can afford a wider margin than float32.
        """
        ones = self.is_free.astype(self.step.dtype)

        def equilibrate(_: Count, scaling: Vector) -> Vector:
            return scaling * divide(1, scaling * spread(self.jacobian, scaling), 1.0) ** 0.5

        lengths = spread(self.jacobian, ones)
        slopes = divide(1, repeat(4, equilibrate, ones) ** 2)
        has_own_size = self.is_free & ~self.is_tied & (lengths > 0)
        margin = (12 if ones.dtype == jnp.float32 else 128) * eps(ones)
        return margin * jnp.where(has_own_size, slopes, jnp.maximum(lengths, 0.5 / self.step))

    def system(self, solve: Linear, is_dual: Mask | None) -> System:
        """In the units of F. `solve` is that of `newton_system`."""
        J, dP, step, free = self.jacobian, self.dP, self.step, lambda x: jnp.where(is_free, x, 0)
        is_free = self.is_free
        return System(
            apply=lambda x: free(dP(J @ x) + (x - dP(x)) / step),
            solve=lambda b: free(solve(step * b)),
            spread=lambda x: jnp.hypot(
                spread(J, free(x)), jnp.where(self.is_tied, x / step, 0) / 4
            ),
            is_moving=is_free,
            is_dual=is_dual,
        )


def face_at(
    problem: FlatProblem, jacobian: Matrix | Sparse, v: Vector, step: Scalar
) -> tuple[Vector, Face]:
    """The prox of v, and the face on which it lies."""
    value, dP = linearise(lambda v: problem.prox(v, step), v, has_forward_derivative(problem))
    is_free = jnp.any(jax.vmap(dP)(jnp.stack([irregular(v, 1), irregular(v, 2)])) != 0, axis=0)
    is_tied = problem.where(lambda prox: not prox.is_entrywise)
    jacobian = jacobian if isinstance(jacobian, Sparse) else finite_or_zero(jacobian)
    return value, Face(jacobian, dP, step, is_free, is_tied)


def factorised(problem: FlatProblem, z: Vector, step: Scalar) -> tuple[AbstractInverse, System]:
    """The factor on the active set at z, with the least regularisation."""
    F, jacobian = value_and_matrix(problem, z)
    _, face = face_at(problem, jacobian, prox_input(problem, z, F, step), step)
    inverse, solve = newton_system(problem, face.dP, face.jacobian, step, face.regularisation())
    return inverse, face.system(solve, problem.is_dual)


def origin_of(problem: FlatProblem, at: Candidate, step: Scalar) -> Candidate:
    """The feasible point nearest zero, with its error in the entries that `at` leaves free."""
    origin = problem.prox(jnp.zeros_like(at.value), step)
    F = finite_or_zero(problem.F(origin))
    # An entry that the prox clamps has no error, and may be huge.
    is_clamped = (at.error == 0) & (
        jnp.abs(step * at.F) > eps(F) ** 0.5 * jnp.max(jnp.abs(at.value))
    )
    error = problem.error(origin, F, -origin / step, step)
    return Candidate(origin, F, jnp.where(is_clamped, 0, error))
