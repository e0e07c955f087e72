"""The smooth piece of r(z) = z − prox(z − γF(z)) on which a solution is differentiated.

Where an inequality holds exactly but its multiplier is zero, two pieces meet. We take the one on
which it stays active. The other can be wrong in every direction: if an equation is written as two
inequalities, dropping both leaves the feasible set whichever way the data move.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._flat.jacobians import linearise
from .._flat.probing import terms_at
from .._flat.problem import FlatProblem
from .._linalg.base import Linear
from .._util.arrays import Scalar, Vector, eps


class Piece(eqx.Module):
    step: Scalar
    is_borderline: Bool[Array, " n"]  # the multipliers that are zero on an active constraint

    def prox_input(self, z: Vector, F: Vector) -> Vector:
        """z − γF, but 1 for each borderline multiplier.

        Any positive number would do. The prox then leaves the multiplier free to move, which is
        what keeps its constraint active.
        """
        v = z - self.step * F
        return v + lax.stop_gradient(jnp.where(self.is_borderline, 1 - v, 0))

    def residual_derivative(self, problem: FlatProblem, z: Vector, forward: bool) -> Linear:
        """The map dz ↦ (∂r/∂z) dz, with no matrix."""
        F, dF = linearise(problem.F, z, forward)
        _, dP = linearise(lambda v: problem.prox(v, self.step), self.prox_input(z, F), forward)
        # In this order the transpose, too, cancels the identity before it adds small slopes.
        return lambda dz: dP(self.step * dF(dz)) + (dz - dP(dz))


def active_piece(problem: FlatProblem, z: Vector, step: Scalar) -> Piece:
    holds_multipliers = lambda prox: prox.holds_multipliers
    if not any(map(holds_multipliers, problem.proxes)):
        return Piece(step, jnp.zeros(z.shape, bool))
    F = problem.F(z)
    rounding = 8 * eps(z) * terms_at(problem, z, F).size
    is_borderline = (jnp.abs(F) <= rounding) & (z <= step * rounding)
    return Piece(step, problem.where(holds_multipliers) & is_borderline)
