"""Solves that need only products with the matrix, and not with its transpose."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._jax.sums import norms, sums
from .._util.arrays import Count, Flag, Scalar, Vector, divide, eps, norm, put, select
from .base import Linear

_MOST_CORRECTIONS = 12
_PATIENCE = 20  # steps without a better iterate, beyond half of those taken


class Solved(NamedTuple):
    x: Vector  # the iterate with the least residual
    residual: Vector
    is_right: Flag
    steps: Count


class _KrylovState(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rho: Scalar
    best: Vector
    least: Scalar  # its residual
    steps: Count
    best_step: Count
    gain: Scalar  # an estimate of A's norm


def bicgstab(
    A: Linear, b: Vector, aim: Scalar, max_steps: Count | int, precision: float | None = None
) -> Solved:
    """Reach a residual of `aim` by BiCGStab (van der Vorst 1992), with two products a step.

    It does not square the condition number, but fails on a matrix that is mostly a rotation. It
    then stops early. The true residual is checked, up to the `precision` of the products.
    JAX's own version says nothing of failure, and Lineax's works only in JAX's default type.
    """

    def advance(last: _KrylovState) -> _KrylovState:
        image = A(last.direction)
        alpha = divide(last.rho, b @ image)
        half = last.residual - alpha * image
        turned = A(half)
        along, square, own = sums(turned * half, turned * turned, half * half)
        omega, gain = divide(along, square), jnp.maximum(last.gain, jnp.sqrt(divide(square, own)))
        x, residual = last.x + alpha * last.direction + omega * half, half - omega * turned
        rho, square = sums(b * residual, residual * residual)
        beta = divide(rho, last.rho) * divide(alpha, omega)
        direction, steps = residual + beta * (last.direction - omega * image), last.steps + 1
        now, before = (x, jnp.sqrt(square), steps), (last.best, last.least, last.best_step)
        best, least, best_step = select(now[1] < last.least, now, before)
        return _KrylovState(x, residual, direction, rho, best, least, steps, best_step, gain)

    def goes_on(last: _KrylovState) -> Flag:
        is_gaining = last.steps - last.best_step <= _PATIENCE + lax.div(last.steps, jnp.int32(2))
        return (last.least > aim) & (last.steps < max_steps) & is_gaining & jnp.isfinite(last.rho)

    zeros, zero = jnp.zeros_like(b), jnp.int32(0)
    end = lax.while_loop(
        goes_on, advance, _KrylovState(zeros, b, b, b @ b, zeros, norm(b), zero, zero, zeros[0])
    )
    # The residual that the method updates can drift away from the true one.
    left = b - A(end.best)
    precision, (miss, length, size) = precision or eps(b), norms(left, b, end.best)
    rounding = jnp.minimum(32 * precision * (length + end.gain * size), precision**0.4 * length)
    is_right = (end.least <= aim) & (miss <= 2 * aim + rounding)
    return Solved(end.best, left, is_right, end.steps)


def corrected(apply: Linear, rough: Linear, b: Vector, aim: float = 1e-3) -> tuple[Vector, Scalar]:
    """The solution from an inverse that is wrong in a few directions, and its relative residual.

    These are conjugate residual steps (Eisenstat, Elman and Schultz 1983). Each mends one
    direction, and an inverse that is right needs one step.
    """

    def advance(search: tuple) -> tuple:
        x, left, _, moves, images, k = search
        move = rough(left)
        image = apply(move)
        overlaps = images @ image
        move, image = move - overlaps @ moves, image - overlaps @ images
        squares, along = sums(image * image, image * left)
        move, image, along = (divide(v, jnp.sqrt(squares)) for v in (move, image, along))
        x, left = x + along * move, left - along * image
        return x, left, norm(left), put(moves, move, k), put(images, image, k), k + 1

    goes_on = lambda search: (search[5] < _MOST_CORRECTIONS) & (search[2] > aim)
    blank, size = jnp.zeros((_MOST_CORRECTIONS, b.size), b.dtype), jnp.max(jnp.abs(b))
    start = jnp.zeros_like(b), divide(b, size), jnp.sign(size), blank, blank, jnp.int32(0)
    x, _, left, *_ = lax.while_loop(goes_on, advance, start)
    return size * x, left
