"""Solve (∂r/∂z) x = b at a solution, in the least-squares sense where it is singular."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._flat.jacobians import (
    has_forward_derivative,
    linearise,
    residual_jacobian,
    value_and_jacobian,
)
from .._flat.problem import FlatProblem
from .._linalg.krylov import Krylov
from .._linalg.least_squares import LeastSquares
from .._schedule.batching import scheduled
from .._util.arrays import Vector, all_finite, divide, eps
from .piece import Piece

_FAILED = (
    "The linear solve for the derivative failed. Raise `Implicit(max_steps=...)`, try "
    "`Implicit(matrix_free=False)`, or check that F is differentiable at the solution."
)


def solve_linearised(
    problem: FlatProblem,
    z: Vector,
    piece: Piece,
    b: Vector,
    *,
    matrix_free: bool,
    max_steps: int,
    throw: bool,
) -> Vector:
    """Linear in b, transposable and differentiable. A failure gives NaN, or raises."""
    forward = has_forward_derivative(problem)
    at = *lax.stop_gradient((piece, problem, z)), forward
    if matrix_free:
        inverse = Krylov(eqx.Partial(Piece.residual_derivative, *at), max_steps)
    else:
        inverse = scheduled(_dense_inverse, *at)

    def solve(_: object, b: Vector, transposed: bool) -> Vector:
        # Solving for a unit b keeps tiny cotangents accurate, and a zero one exactly zero.
        size = jnp.max(jnp.abs(b))
        x = jnp.where(size == 0, 0, size * inverse.solve(divide(b, size), transposed))
        return eqx.error_if(x, ~all_finite(x) & all_finite(b), _FAILED) if throw else x

    return lax.custom_linear_solve(
        piece.residual_derivative(problem, z, forward),
        b,
        partial(solve, transposed=False),
        partial(solve, transposed=True),
    )


def _dense_inverse(piece: Piece, problem: FlatProblem, z: Vector, forward: bool) -> LeastSquares:
    F, jacobian = value_and_jacobian(problem, z, forward)
    _, dP = linearise(lambda v: problem.prox(v, piece.step), piece.prox_input(z, F), forward)
    # Where active constraints contradict each other, those that carry no force give way.
    priority = jnp.where(piece.is_borderline, eps(z) ** 0.3, 1).astype(z.dtype)
    return LeastSquares(residual_jacobian(problem, dP, piece.step * jacobian), priority)
