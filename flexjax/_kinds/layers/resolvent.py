"""One factorisation of a strongly monotone matrix, for every problem that has that matrix.

The method of Peaceman and Rachford (1955; Lions and Mercier 1979) solves 0 ∈ Mz + q + ∂g(z) by
applying (I + γM)⁻¹ and the prox in turn. Neither q nor g enters the factorisation, so a batch that
shares M takes one matrix product for each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Int

from ..._util.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    divide,
    irregular,
    norm,
    power_of_two,
    repeat,
)

_STEPS_PER_ROUND = 6
_RELAXATION = 1.8  # 2 is Peaceman and Rachford's, which damps a rotation poorly
_POWER_STEPS = 8


class Splitting(NamedTuple):
    """An iterate. After the first round, `value` is the prox of `input`."""

    input: Vector
    value: Vector
    F: Vector
    error: Scalar  # relative to the terms of F
    is_slow: Flag
    steps: Int[Array, ""]


class Resolvent(eqx.Module):
    """The other fields are in `scaling`, under which the rows of the matrix are equally long."""

    scaling: Vector
    matrix: Matrix
    inverse: Matrix  # of I + γM
    step: Scalar  # γ
    modulus: Scalar  # of strong monotonicity, estimated from below; NaN if there is none

    def split(
        self,
        F: Callable[[Vector], Vector],
        prox: Callable[[Vector], Vector],
        start: tuple[Vector, Vector],
        aim: Scalar | float,
        max_steps: int,
        transposed: bool = False,
    ) -> Splitting:
        """Step until the relative error is `aim`, or no longer falls.

        F is Mz, or Mᵀz, plus q. `start` is a point and F there.
        """
        inverse = self.inverse.T if transposed else self.inverse

        def assess(u: Vector, before: Scalar, steps: Array) -> Splitting:
            z = prox(u)
            value = F(z)
            error = norm(value + (u - z) / self.step)
            error = divide(error, norm(z), jnp.where(error == 0, 0, jnp.inf))
            return Splitting(u, z, value, error, ~(error < 0.97 * before) & (steps > 24), steps)

        def one_round(last: Splitting) -> Splitting:
            # The steps are taken as corrections to the last point, so that the inverse's rounding
            # errors shrink with them.
            def advance(_: Array, u: Vector) -> Vector:
                z = prox(u)
                change = inverse @ ((z - last.value) + (z - u) - self.step * last.F)
                return u + _RELAXATION * (change + (last.value - z))

            u = repeat(_STEPS_PER_ROUND, advance, last.input)
            return assess(u, last.error, last.steps + _STEPS_PER_ROUND)

        def goes_on(last: Splitting) -> Flag:
            is_open = (last.error > aim) & ~last.is_slow
            return is_open & (last.steps + _STEPS_PER_ROUND <= max_steps) & (self.modulus > 0)

        (z, value), infinite = start, jnp.full((), jnp.inf, self.step.dtype)
        first = Splitting(z - self.step * value, z, value, infinite, jnp.array(False), jnp.int32(0))
        return lax.while_loop(goes_on, one_round, first)


@jax.jit
def resolvent_of(M: Matrix) -> Resolvent:
    def equilibrate(_: Array, scaling: Vector) -> Vector:
        return scaling * divide(1, scaling * jnp.sqrt(M**2 @ scaling**2), 1.0) ** 0.5

    diagonal = jnp.diagonal(M)
    scaling = repeat(4, equilibrate, jnp.where(diagonal > 0, diagonal, 1) ** -0.5)
    scaling = power_of_two(scaling)
    J = scaling[:, None] * M * scaling[None]
    factor = lax.linalg.cholesky(J), True  # This takes the symmetric part.

    def dominant(apply: Callable[[Vector], Vector]) -> Vector:
        unit = lambda v: v / norm(v)
        return repeat(_POWER_STEPS, lambda _, v: unit(apply(v)), jnp.asarray(irregular(scaling, 1)))

    weakest = dominant(lambda v: jsl.cho_solve(factor, v))
    steepest = dominant(lambda v: (J @ v) @ J)
    modulus = 0.5 * weakest @ J @ weakest
    # Without a weakest direction no step is taken, but the start must still be a finite point.
    step = jnp.nan_to_num((norm(J @ weakest) * norm(J @ steepest)) ** -0.5, nan=1, posinf=1)
    inverse = jnp.linalg.inv(jnp.eye(len(M), dtype=M.dtype) + step * J)
    return Resolvent(scaling, J, inverse, step, modulus)
