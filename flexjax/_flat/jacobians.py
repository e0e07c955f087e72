"""Derivatives of the residual r(z) = z − prox(z − γF(z)), for Newton and the adjoint."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from .._operators.base import AbstractOperator
from .._util.arrays import Matrix, Vector
from .problem import FlatProblem

Linear = Callable[[Vector], Vector]


def has_forward_derivative(problem: FlatProblem) -> bool:
    """False if F or the prox goes through `jax.pure_callback` or `jax.custom_vjp`."""
    if not problem._has_user_code:
        return True
    layout = problem._layout
    z = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def push(z: Vector) -> Vector:
        step = jnp.ones((), layout.dtype)
        both = lambda z: problem.prox(problem.F(z), step)
        # A `custom_vjp` objects only once its tangent is batched or compiled.
        return jax.vmap(lambda dz: jax.jvp(both, (z,), (dz,))[1])(z[None])

    try:
        jax.eval_shape(push, z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def linearise(fn: Linear, x: Vector, forward: bool = True) -> tuple[Vector, Linear]:
    """`jax.linearize`, also for a function that has only a reverse derivative."""
    if forward:
        return jax.linearize(fn, x)
    y, pull = jax.vjp(fn, x)
    push = jax.linear_transpose(lambda dy: pull(dy)[0], y)
    return y, lambda dx: push(dx)[0]


def _by_column(linear: Linear, matrix: Matrix) -> Matrix:
    return jax.vmap(linear, in_axes=1, out_axes=1)(matrix)


def value_and_jacobian(
    problem: FlatProblem, z: Vector, forward: bool = True
) -> tuple[Vector, Matrix]:
    """F(z) and its dense Jacobian."""
    if isinstance(problem._operator, AbstractOperator):
        jacobian, units = problem._operator.jacobian(problem._times_units(z)), problem._units
        return problem.F(z), jacobian if units is None else units[:, None] * jacobian * units[None]
    F, dF = linearise(problem.F, z, forward)
    identity, together = jnp.eye(z.size, dtype=z.dtype), partial(_by_column, dF)
    if not problem._inlines(z.size):
        return F, together(identity)
    # Together, the columns would make products of two matrices, which call a library.
    in_turn = lambda identity: lax.map(dF, identity).T
    return F, lax.platform_dependent(identity, cpu=in_turn, default=together)


def residual_jacobian(problem: FlatProblem, dP: Linear, slope: Matrix) -> Matrix:
    """∂r/∂z from the prox's derivative and `slope` = γ ∂F/∂z."""
    if problem._is_free:
        return slope
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    # Grouped so that small slopes are not rounded away against the identity.
    return (identity - _by_column(dP, identity)) + _by_column(dP, slope)
