"""Residuals, and the paper's bounds on them."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._flat.flatten import flatten
from .._flat.problem import FlatProblem
from .._flex.lyapunov import evaluate
from .._jax.platform import full_precision
from .._problem import Problem
from .._util.arrays import Scalar, Vector, eps, norm
from .._util.inputs import as_arrays, float_dtype, require, require_positive
from ..prox._base import nan_unless


def prepare(
    problem: Problem, z: PyTree, step_size: Any = 1.0
) -> tuple[FlatProblem, Vector, Scalar]:
    require_positive(step_size, "step_size")
    flat, z = flatten(problem, z)
    return flat, flat.layout.flatten(z), jnp.asarray(step_size, flat.layout.dtype)


@full_precision()
def lyapunov(problem: Problem, z: PyTree, step_size: ArrayLike) -> Scalar:
    """The Lyapunov function V(z) of the extragradient method. With g = 0 it is ‖F(z)‖².

    For a step size below 1/L it is zero exactly at solutions, and no EG step raises it.
    """
    flat, z, step = prepare(problem, z, step_size)
    return evaluate(flat, z, flat.F(z), step).lyapunov


@full_precision()
def natural_residual(problem: Problem, z: PyTree, step_size: ArrayLike = 1) -> Scalar:
    """‖z − prox(z − γF(z), γ)‖/γ, with γ the step size. With g = 0 it is ‖F(z)‖."""
    flat, z, step = prepare(problem, z, step_size)
    F = flat.F(z)
    return norm(F if flat.is_free else (z - flat.prox(z - step * F, step)) / step)


@full_precision()
def tangent_residual(problem: Problem, z: PyTree) -> Scalar:
    """The distance from −F(z) to ∂g(z), which is infinite outside the feasible set.

    It has a closed form for `Box`, `NonNegative`, `Simplex`, `BoxSum`, `HalfSpace`,
    `Hyperplane`, `AffineSet`, `L1`, `ElasticNet`, `GroupLasso`, and `Ball` in the 2-norm or
    the max-norm. Any other prox raises a `TypeError`.
    """
    flat, z, step = prepare(problem, z)
    least = []
    for block, x, F in zip(flat.blocks, flat.split(z), flat.split(flat.F(z)), strict=True):
        part = block.prox.least_residual(*map(block.layout.unflatten, (x, F)))
        outside = block.prox.is_constraint and norm(block(x, step) - x) > 256 * eps(x) * norm(x)
        least.append(jnp.where(outside, jnp.inf, block.layout.flatten(part)))
    return norm(jnp.concatenate(least))


def gap_bound(problem: Problem, z: PyTree, solution: PyTree, radius: ArrayLike) -> Scalar:
    """(radius + ‖z − solution‖) × the tangent residual, which bounds the restricted gap.

    That gap is the largest ⟨F(z), z − w⟩ + g(z) − g(w) over w within `radius` of `solution`.
    """
    require_positive(radius, "radius")
    flat, point, _ = prepare(problem, z)
    centre = flat.layout.flatten(as_arrays(solution), "`solution`")
    return (jnp.asarray(radius, point.dtype) + norm(point - centre)) * tangent_residual(problem, z)


def rate_bound(
    distance: ArrayLike, steps: ArrayLike, step_size: ArrayLike, lipschitz: ArrayLike
) -> Float[Array, "..."]:
    """The bound distance²/(α(steps + 1)) on V after that many steps of `EG`.

    Here α = (γ²/2)(√(5 − 4γ²L²) − 1). Its square root bounds every residual one step later.

    Args:
        distance: From the start to a solution.
        steps: A number or an array.
        step_size: γ, between 0 and 1/L.
        lipschitz: L.
    """
    short = lambda step, L: (step > 0) & (L >= 0) & (step * L < 1)
    message = "`step_size` must lie between 0 and 1/`lipschitz`."
    valid = require(short, step_size, lipschitz, message=message)
    values = distance, step_size, lipschitz
    distance, step, L, steps = (
        jnp.asarray(x, float_dtype(values) or float) for x in (*values, steps)
    )
    alpha = step**2 / 2 * (jnp.sqrt(5 - 4 * (step * L) ** 2) - 1)
    return nan_unless(valid, distance**2 / (alpha * (steps + 1)))
