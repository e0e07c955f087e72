"""The natural map r(z) = z − prox(z − γF(z)), by which a point is judged and differentiated.

Where an inequality holds exactly but its multiplier is zero, r has a kink. We take the side on
which it stays active. The other can be wrong in every direction: if an equation is written as two
inequalities, dropping both leaves the feasible set whichever way the data move.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._linalg.base import AbstractInverse, Linear
from .._linalg.rank import System
from .._linalg.sparse import Sparse, spread, without_infinities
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
from .problem import FlatProblem


class NaturalMap(NamedTuple):
    """The methods take the problem in the user's units, and z in this scaling."""

    scaling: Vector | None
    step: Scalar  # γ, which in this scaling tells the active constraints from the rest
    # What the prox was given when the solve made its factor. At a kink, rounding could otherwise
    # put the derivative on the other side.
    input: Vector | None = None
    remainder: Vector | None = None  # what rounding took off a point that was found in float64

    def scaled(self, problem: FlatProblem) -> FlatProblem:
        return dataclasses.replace(problem, scaling=self.scaling)

    def equations(self, problem: FlatProblem, z: Vector) -> Vector:
        problem = self.scaled(problem)
        F = problem.F(z)
        # The NaN of a failed solve must not reach the prox, whose derivative would spread it.
        F = jnp.where(jnp.isnan(F), 0, F)
        return z - problem.prox(self.prox_input(problem, z, F), self.step)

    def linearise(self, problem: FlatProblem, z: Vector) -> Linear:
        problem, forward = self.scaled(problem), has_forward_derivative(problem)
        F, dF = linearise(problem.F, z, forward)
        v = self.prox_input(problem, z, F)
        _, dP = linearise(lambda v: problem.prox(v, self.step), v, forward)
        # In this order the transpose, too, cancels the identity before it adds small slopes.
        return lambda dz: dP(self.step * dF(dz)) + (dz - dP(dz))

    def prox_input(self, problem: FlatProblem, z: Vector, F: Vector) -> Vector:
        """z − γF for the scaled problem, on the side of each kink that the derivative takes."""
        v = z - self.step * F
        if problem.is_free:
            return v
        wanted = with_borderline_rows(problem, z, v) if self.input is None else self.input
        return v if wanted is v else v + lax.stop_gradient(finite_or_zero(wanted - v))


def with_borderline_rows(problem: FlatProblem, z: Vector, v: Vector) -> Vector:
    """The prox's input v, but positive for a multiplier that is zero on an active constraint.

    The prox then leaves the multiplier free to move, which is what keeps its constraint active.
    """
    if not any(prox.holds_multipliers for prox in problem.proxes):
        return v
    rounding = 8 * eps(z) * jnp.max(jnp.where(problem.where(lambda p: p.is_dual), 0, jnp.abs(z)))
    is_borderline = problem.where(lambda prox: prox.holds_multipliers) & (jnp.abs(v) <= rounding)
    return jnp.where(is_borderline, 1, v)


class Face(NamedTuple):
    """The Jacobian at a point, and the prox's derivative there."""

    jacobian: Matrix | Sparse
    dP: Linear
    step: Scalar
    is_moving: Mask  # the entries that the prox does not clamp
    is_tied: Mask  # those that it ties together, so that its derivative rounds too

    def regularisation(self) -> Vector:
        """For each row, what to add to the diagonal: just over its rounding, once equilibrated.

        Float64 can afford a wider margin than float32.
        """
        ones = self.is_moving.astype(self.step.dtype)

        def equilibrate(_: Count, scaling: Vector) -> Vector:
            return scaling * divide(1, scaling * spread(self.jacobian, scaling), 1.0) ** 0.5

        lengths = spread(self.jacobian, ones)
        slopes = divide(1, repeat(4, equilibrate, ones) ** 2)
        has_own_size = self.is_moving & ~self.is_tied & (lengths > 0)
        margin = (12 if ones.dtype == jnp.float32 else 128) * eps(ones)
        return margin * jnp.where(has_own_size, slopes, jnp.maximum(lengths, 0.5 / self.step))

    def system(self, solve: Linear) -> System:
        """In the units of F. `solve` is that of `newton_system`."""
        J, dP, step, is_moving = self.jacobian, self.dP, self.step, self.is_moving
        free = lambda x: jnp.where(is_moving, x, 0)
        return System(
            apply=lambda x: free(dP(J @ x) + (x - dP(x)) / step),
            solve=lambda b: free(solve(step * b)),
            spread=lambda x: jnp.hypot(
                spread(J, free(x)), jnp.where(self.is_tied, x / step, 0) / 4
            ),
            is_moving=is_moving,
        )


def face_at(problem: FlatProblem, jacobian: Matrix | Sparse, v: Vector, step: Scalar) -> Face:
    """The face on which the prox of v lies."""
    _, dP = linearise(lambda v: problem.prox(v, step), v, has_forward_derivative(problem))
    is_tied = problem.where(lambda prox: not prox.is_entrywise)
    is_moving = dP(jnp.asarray(irregular(v, 1))) != 0
    if not all(prox.is_entrywise for prox in problem.proxes):  # One probe could cancel by chance.
        is_moving |= dP(jnp.asarray(irregular(v, 2))) != 0
    return Face(without_infinities(jacobian), dP, step, is_moving, is_tied)


def factorised(problem: FlatProblem, z: Vector, at: NaturalMap) -> tuple[AbstractInverse, System]:
    """The factor on the active set at z, with the least regularisation."""
    problem = at.scaled(problem)
    F, jacobian = value_and_matrix(problem, z)
    face = face_at(problem, jacobian, at.prox_input(problem, z, F), at.step)
    inverse, solve = newton_system(problem, face.dP, face.jacobian, at.step, face.regularisation())
    return inverse, face.system(solve)
