"""Solve (∂r/∂z) x = b at a solution, in the least-squares sense where it is singular."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._flat.jacobians import (
    has_forward_derivative,
    linearise,
    newton_system,
    residual_jacobian,
    value_and_jacobian,
    value_and_matrix,
)
from .._flat.problem import FlatProblem
from .._linalg.base import AbstractInverse
from .._linalg.krylov import Krylov, Refined
from .._linalg.least_squares import LeastSquares
from .._linalg.sparse import regularisation
from .._schedule.batching import scheduled
from .._util.arrays import Vector, all_finite, divide, eps
from .piece import Piece
from .shared import Shared

_FAILED = (
    "The linear solve for the derivative failed. Raise `Implicit(max_steps=...)`, try "
    "`Implicit(matrix_free=False)`, or check that F is differentiable at the solution."
)


class Method(NamedTuple):
    is_sparse: bool
    matrix_free: bool
    max_steps: int
    may_share: bool  # whether a batch may share one factorisation
    throw: bool


def solve_linearised(
    problem: FlatProblem, z: Vector, piece: Piece, b: Vector, how: Method
) -> Vector:
    """Linear in b, transposable and differentiable. A failure gives NaN, or raises."""
    forward = has_forward_derivative(problem)
    at = *lax.stop_gradient((piece, problem, z)), forward
    krylov = Krylov(eqx.Partial(Piece.residual_derivative, *at), how.max_steps)
    if how.is_sparse:
        inverse = Refined(scheduled(_sparse_inverse, *at[:3]), krylov)
    elif how.matrix_free:
        inverse = krylov
    elif how.may_share:
        inverse = Shared(*at[:3], _dense_solve)
    else:
        inverse = scheduled(_dense_inverse, *at)

    def solve(_: object, b: Vector, transposed: bool) -> Vector:
        # Solving for a unit b keeps tiny cotangents accurate, and a zero one exactly zero.
        size = jnp.max(jnp.abs(b))
        x = jnp.where(size == 0, 0, size * inverse.solve(divide(b, size), transposed))
        return eqx.error_if(x, ~all_finite(x) & all_finite(b), _FAILED) if how.throw else x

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


def _dense_solve(
    piece: Piece, problem: FlatProblem, z: Vector, b: Vector, transposed: bool
) -> Vector:
    return scheduled(_dense_inverse, piece, problem, z, True).solve(b, transposed)


def _sparse_inverse(piece: Piece, problem: FlatProblem, z: Vector) -> AbstractInverse:
    F, J = value_and_matrix(problem, z)
    _, dP = linearise(lambda v: problem.prox(v, piece.step), piece.prox_input(z, F))
    shift = regularisation(J, eps(z) ** 0.66 / piece.step)
    return newton_system(problem, dP, J, piece.step, shift)
