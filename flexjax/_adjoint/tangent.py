"""Solve (∂r/∂z) x = b at a solution, in the least-squares sense where it is singular."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Int

from .._flat.jacobians import (
    has_forward_derivative,
    linearise,
    residual_jacobian,
    value_and_jacobian,
)
from .._flat.problem import FlatProblem
from .._schedule.batching import scheduled
from .._util.arrays import Flag, Matrix, Scalar, Vector, all_finite, divide, eps, irregular, norm
from .._util.inputs import default_dtype
from .piece import Piece

_PASSES = 3
_SOLVED, _LEAST_SQUARES = 1, 2  # why LSMR stopped, as in SciPy and Lineax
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
    at = lax.stop_gradient((problem, z, piece))
    inverse = None if matrix_free else scheduled(partial(_inverse, forward=forward), *at)

    def solve(_: object, b: Vector, transposed: bool) -> Vector:
        # Solving for a unit b keeps tiny cotangents accurate, and a zero one exactly zero.
        size = jnp.max(jnp.abs(b))
        unit = divide(b, size)
        if inverse is None:
            options = dict(forward=forward, transposed=transposed, max_steps=max_steps)
            x = scheduled(partial(_iterate, **options), *at, unit)
        else:
            x = unit @ inverse if transposed else inverse @ unit
        x = jnp.where(size == 0, 0, size * x)
        return eqx.error_if(x, ~all_finite(x) & all_finite(b), _FAILED) if throw else x

    return lax.custom_linear_solve(
        piece.residual_derivative(problem, z, forward),
        b,
        partial(solve, transposed=False),
        partial(solve, transposed=True),
    )


def _inverse(problem: FlatProblem, z: Vector, piece: Piece, forward: bool) -> Matrix:
    """The inverse by LU, or the pseudo-inverse by SVD if that cannot be trusted."""
    F, jacobian = value_and_jacobian(problem, z, forward)
    _, dP = linearise(lambda v: problem.prox(v, piece.step), piece.prox_input(z, F), forward)
    J = residual_jacobian(problem, dP, piece.step * jacobian)
    # Unit rows keep an equation in small units from being taken for a redundant one.
    weights = divide(1, jnp.max(jnp.abs(J), axis=1))
    J = weights[:, None] * J
    inverse = jnp.linalg.inv(J)

    def pseudo_inverse() -> Matrix:
        finite = all_finite(J)  # LAPACK's SVD may not end on NaN
        # Where active constraints contradict each other, those that carry no force give way.
        priority = jnp.where(piece.is_borderline, eps(z) ** 0.3, 1).astype(z.dtype)
        weighted = jnp.where(finite, priority[:, None] * J, 0)
        result = jnp.linalg.pinv(weighted, rtol=4 * z.size**0.5 * eps(z))
        return jnp.where(finite, result * priority[None], jnp.nan)

    trusted = _condition(J, inverse) * eps(z) < 1e-2
    return lax.cond(trusted, lambda: inverse, pseudo_inverse) * weights[None]


def _condition(J: Matrix, inverse: Matrix) -> Scalar:
    """A bound on the condition number of J in the best units for its rows and columns.

    That number is the spectral radius of |J⁻¹||J| (Bauer 1963). Bad units are no singularity.
    """
    amplify = lambda v: jnp.abs(inverse) @ (jnp.abs(J) @ v)
    v = amplify(jnp.ones(len(J), J.dtype))
    v = amplify(v / jnp.max(v))
    return jnp.max(amplify(v) / v)


class _Search(NamedTuple):
    x: Vector
    error: Vector
    accepted: Flag
    passes_left: Int[Array, ""]


def _iterate(
    problem: FlatProblem,
    z: Vector,
    piece: Piece,
    b: Vector,
    *,
    forward: bool,
    transposed: bool,
    max_steps: int,
) -> Vector:
    """LSMR (Fong and Saunders 2011). Unlike restarted GMRES it cannot stall on a rotation."""
    derivative, precision = piece.residual_derivative(problem, z, forward), eps(z)
    # Lineax 0.1.1's LSMR works only in JAX's default float type.
    b = b.astype(default_dtype())
    apply = lambda x: derivative(x.astype(z.dtype)).astype(b.dtype)
    J = lx.FunctionLinearOperator(apply, jax.ShapeDtypeStruct(b.shape, b.dtype))
    J = J.T if transposed else J
    solver = lx.LSMR(rtol=precision, atol=0.0, max_steps=max_steps, conlim=1 / precision)
    probe = irregular(b)
    gain = norm(J.mv(probe)) / norm(probe)
    tolerance = max(8 * precision, 1e-10)

    def refine(search: _Search) -> _Search:
        """LSMR's own test loosens as it goes on, so judge by the true residual, and repeat."""
        found = lx.linear_solve(J, search.error, solver, throw=False)
        x, stop = search.x + found.value, found.stats["istop"]
        error = b - J.mv(x)
        reach = jnp.minimum(tolerance * (gain * norm(x) + norm(b)), precision**0.4 * norm(b))
        solved = norm(error) <= reach
        settled = (stop == _SOLVED) & (norm(found.value) <= precision**0.5 * norm(x))
        least = (stop == _LEAST_SQUARES) & (norm(J.T.mv(error)) <= 32 * precision * norm(b))
        accepted = solved | settled | least
        return _Search(x, error, accepted, jnp.where(stop == _SOLVED, search.passes_left - 1, 0))

    start = _Search(jnp.zeros_like(b), b, jnp.array(False), jnp.int32(_PASSES))
    end = lax.while_loop(lambda search: ~search.accepted & (search.passes_left > 0), refine, start)
    return jnp.where(end.accepted, end.x, jnp.nan).astype(z.dtype)
