"""How far a point is from solving a problem. All of these work under `jit` and `vmap`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ._arrays import Scalar, Vector, full_precision, norm
from ._flat import FlatProblem, flatten
from ._input import cast_floats, float_dtype, real_array, require_positive
from ._point import evaluate
from ._problem import Problem

__all__ = ["duality_gap", "lyapunov", "natural_residual"]


def _prepare(
    problem: Problem, z: PyTree, step_size: Any
) -> tuple[FlatProblem, Vector, Scalar]:
    require_positive(step_size, "step_size")
    flat, z = flatten(problem, z)
    return flat, flat._layout.flatten(z), jnp.asarray(step_size, flat._layout.dtype)


@full_precision()
def lyapunov(problem: Problem, z: PyTree, step_size: ArrayLike) -> Scalar:
    """The Lyapunov function V(z) of the extragradient method. With g = 0 it is ‖F(z)‖².

    For a step size below 1/L it is zero exactly at solutions, and no EG step raises it.
    """
    flat, z, step = _prepare(problem, z, step_size)
    return evaluate(flat, z, flat.F(z), step)._lyapunov


@full_precision()
def natural_residual(problem: Problem, z: PyTree, step_size: ArrayLike = 1) -> Scalar:
    """‖z − prox(z − γF(z), γ)‖/γ, with γ the step size. With g = 0 it is ‖F(z)‖."""
    flat, z, step = _prepare(problem, z, step_size)
    F = flat.F(z)
    return norm(F if flat._is_free else (z - flat.prox(z - step * F, step)) / step)


@full_precision()
def duality_gap(A: Any, x: ArrayLike, y: ArrayLike) -> Scalar:
    """max(xᵀA) − min(Ay): what both players together could gain by deviating.

    It is zero exactly at equilibria of `matrix_game(A)`. For `maximize=True`, pass −A.
    """
    A, x, y = real_array(A, "A", 2), real_array(x, "x", 1), real_array(y, "y", 1)
    A, x, y = cast_floats((A, x, y), float_dtype((A, x, y)))
    return jnp.max(jnp.asarray(x) @ A) - jnp.min(A @ jnp.asarray(y))
