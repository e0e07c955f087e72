"""Least squares by products with the matrix and its transpose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._jax.sums import norms
from .._util.arrays import Count, Flag, Scalar, Vector, divide, eps, norm, select
from .base import Linear

_PASSES = 3


class LeastSquares(NamedTuple):
    x: Vector
    is_right: Flag
    slope: Scalar  # of the matrix along the residual
    steps: Count


class _Lsqr(NamedTuple):
    x: Vector
    u: Vector
    v: Vector
    w: Vector
    alpha: Scalar
    rho_bar: Scalar
    phi_bar: Scalar
    gain: Scalar  # an estimate of J's norm
    moved: Scalar  # about how far this pass has moved x
    steps: Count  # of this pass; 0 asks for a start
    passes: Count
    is_least: Flag  # whether the last pass ended at a least-squares solution that is not exact
    is_over: Flag
    is_right: Flag


def lsqr(J: Linear, b: Vector, max_steps: Count | int, aim: Scalar | float = 0.0) -> LeastSquares:
    """The least-squares solution of least norm, by LSQR (Paige and Saunders 1982).

    A residual of `aim` is enough. Each of up to three passes may take `max_steps`.

    Unlike restarted GMRES it cannot stall on a rotation. Its own test loosens as it goes on, so we
    start again from the true residual, and judge by that. Each start is also a step of the same
    loop, so that J and its transpose are compiled once. The names are those of the method's paper.
    Lineax's LSMR works only in JAX's default type.
    """
    precision, length = eps(b), norm(b)
    tolerance = max(8 * precision, 1e-10)

    def advance(last: _Lsqr) -> _Lsqr:
        starts, x = last.steps == 0, last.x
        image = J(jnp.where(starts, x, last.v))
        u = jnp.where(starts, b - image, image - last.alpha * last.u)
        beta, size = norms(u, x)
        u = divide(u, beta)
        v = jax.linear_transpose(J, b)(u)[0] - jnp.where(starts, 0, beta) * last.v
        alpha = norm(v)
        v, gain = (
            divide(v, alpha),
            jnp.maximum(last.gain, jnp.maximum(alpha, jnp.where(starts, 0, beta))),
        )

        # At a start β is the true residual, and αβ the gradient of the least-squares problem.
        reach = jnp.minimum(tolerance * (gain * size + length), precision**0.4 * length)
        is_right = (beta <= jnp.maximum(reach, aim)) | (
            last.is_least & (alpha * beta <= 32 * precision * length)
        )
        is_right |= ~last.is_least & (last.passes > 1) & (last.moved <= precision**0.5 * size)
        is_over = is_right | (last.passes == _PASSES)
        zero, passes = jnp.zeros_like(beta), last.passes + 1
        started = _Lsqr(
            x,
            u,
            v,
            v,
            alpha,
            alpha,
            beta,
            gain,
            zero,
            jnp.int32(1),
            passes,
            last.is_least,
            is_over,
            is_right,
        )

        rho = jnp.hypot(last.rho_bar, beta)
        c, s = divide(last.rho_bar, rho), divide(beta, rho, 1.0)
        move, phi_bar = divide(c * last.phi_bar, rho), s * last.phi_bar
        is_exact = phi_bar <= jnp.maximum(precision * (gain * size + length), aim / 2)
        is_least = ~is_exact & (alpha * jnp.abs(c) <= 4 * precision * gain)
        steps = jnp.where(is_exact | is_least, 0, last.steps + 1)
        w, moved = v - divide(s * alpha, rho) * last.w, jnp.hypot(last.moved, move * norm(last.w))
        is_over = (steps > max_steps) | ~jnp.isfinite(phi_bar)
        stepped = _Lsqr(
            x + move * last.w,
            u,
            v,
            w,
            alpha,
            -c * alpha,
            phi_bar,
            gain,
            moved,
            steps,
            last.passes,
            is_least,
            is_over,
            last.is_right,
        )
        return select(starts, started, stepped)

    zeros, zero, no = jnp.zeros_like(b), jnp.int32(0), jnp.array(False)
    first = _Lsqr._make([zeros] * 4 + [zeros[0]] * 5 + [zero] * 2 + [no] * 3)
    end = lax.while_loop(lambda last: ~last.is_over, advance, first)
    return LeastSquares(end.x, end.is_right, jnp.abs(end.rho_bar), end.steps)
