"""The derivative's linear system, for a batch of affine problems that share their matrix.

With an entrywise prox its rows are (1 − p) x + p s Mx = b, where p is the slope of the prox and s
its step. That is again an affine problem with the matrix M, whose prox is the map v ↦ pv + b. So
the splitting that found the solutions finds their derivatives too.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._flat.jacobians import linearise
from .._flat.problem import FlatProblem
from .._linalg.base import AbstractInverse
from .._linalg.resolvent import Resolvent
from .._schedule.batching import if_shared, scheduled, scheduled_unless
from .._specialists.splitting import MOST_STEPS, shares_matrix
from .._util.arrays import Flag, Vector, eps
from .piece import Piece


class Shared(AbstractInverse):
    """`alone` is the solve for a member that shares nothing, or that the splitting fails on."""

    piece: Piece
    problem: FlatProblem
    z: Vector
    alone: Callable[..., Vector] = eqx.field(static=True)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        def together(*args: object) -> Vector:
            x, is_right = scheduled(_by_splitting, *args, is_steady=True)
            return scheduled_unless(is_right, x, self.alone, *args)

        # The columns of one solution's Jacobian share the whole system, and one LU serves them.
        is_shared = lambda piece, problem, z, *_: shares_matrix(problem) and not z
        args = self.piece, self.problem, self.z, b, transposed
        return if_shared(is_shared, together, self.alone, *args)


def _by_splitting(
    piece: Piece, problem: FlatProblem, z: Vector, b: Vector, transposed: bool
) -> tuple[Vector, Flag]:
    resolvent = Resolvent(problem.operator.jacobian(z))  # pyright: ignore[reportArgumentType]
    M, step = resolvent.matrix, resolvent.step
    _, dP = linearise(lambda v: problem.prox(v, piece.step), piece.prox_input(z, problem.F(z)))
    # Each row is multiplied by the weight that brings it to the resolvent's units and step.
    ratio, p = problem.over_units(resolvent.units), dP(jnp.ones_like(z))
    push = p * piece.step / ratio**2
    weight = step / (push + step * (1 - p))
    slope = weight * push / step

    b = b * ratio if transposed else b * weight / ratio
    F = (lambda x: x @ M) if transposed else (lambda x: M @ x)
    offset, aim = slope * b if transposed else b, max(4 * eps(z), 1e-11)
    end = resolvent.split(F, lambda v: slope * v + offset, 0 * b, aim, MOST_STEPS, transposed)
    # Strong monotonicity bounds the distance to the solution by the error over its modulus.
    is_right = (resolvent.modulus > 0) & (end.error <= eps(z) ** 0.5 * resolvent.modulus)
    if not transposed:
        return end.value * ratio, is_right
    rest = jnp.where(slope == 1, end.value, b + end.value - step * end.F)
    return rest * weight / ratio, is_right
