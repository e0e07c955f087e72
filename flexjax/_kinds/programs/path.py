"""Mehrotra's predictor and corrector (1992), along the central path of a monotone problem.

Each bound has a slack and a force, both positive. The path keeps all their products equal, and
leads to a solution as that product falls to zero. Arrays with two rows hold the lower bounds in
the first and the upper bounds in the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._linalg.base import Linear
from ..._linalg.sparse import Sparse
from ..._util.arrays import Flag, Matrix, Scalar, Vector, all_finite, divide, eps, norm, repeat
from .model import Model

_MOST_HALVINGS = 20


class Iterate(NamedTuple):
    z: Vector
    xi: Vector
    slacks: Matrix  # 1 where there is no bound
    forces: Matrix  # 0 there
    excess: Matrix  # of each slack over the true distance to its bound, which the steps remove

    @property
    def gap(self) -> Scalar:
        return jnp.sum(self.slacks * self.forces)


def _has_bound(model: Model) -> Array:
    return jnp.stack([model.has_lower, model.has_upper])


def _signed(x: Vector) -> Matrix:
    return jnp.stack([x, -x])


def _net(forces: Matrix) -> Vector:
    return forces[1] - forces[0]


def row_weights(model: Model, at: Iterate) -> tuple[Vector, Vector]:
    """Newton's system has the rows a Jᵢ + b eᵢ. These are a and b, which sum to one."""
    stiffness = jnp.sum(at.forces / at.slacks, axis=0)
    loose = jnp.where(model.is_fixed, 0, 1 / (1 + stiffness))
    return model.swap(loose, jnp.where(model.is_fixed, 1, 1 / (1 + 1 / stiffness)))


def residual(model: Model, at: Iterate, F: Vector) -> Vector:
    """F + ξ, except where z cannot move and ξ is free."""
    is_unbounded = jnp.isinf(model.lower) & jnp.isinf(model.upper)
    return jnp.where(jnp.where(model.is_flipped, is_unbounded, model.is_fixed), 0, F + at.xi)


def centred(model: Model, z: Vector, F: Vector) -> Iterate:
    """A start whose slacks and forces are all about as large as z and −F suggest."""
    has_bound, (x, force) = _has_bound(model), model.swap(z, -F)
    distances = lambda x: jnp.where(has_bound, jnp.stack([x - model.lower, model.upper - x]), 1)
    most = lambda sizes: jnp.max(jnp.where(has_bound, sizes, 0))
    typical = jnp.sqrt(divide(jnp.sum(z * z), jnp.sum(z != 0, dtype=z.dtype)))
    reach, push = 1.5 * most(-distances(x)), 1.5 * most(_signed(force))
    overall = jnp.maximum(jnp.maximum(reach, push), typical)
    overall = jnp.where(overall > 0, overall, 1)
    # The solution may lie at a bound far away, but one that is absurdly far stands for none.
    is_telling = has_bound & (distances(x) > overall) & (distances(x) < overall / eps(z) ** 0.4)
    logs = jnp.log(jnp.where(is_telling, distances(x), 1))
    reach = jnp.maximum(
        reach, jnp.exp(divide(jnp.sum(logs), jnp.sum(is_telling, dtype=z.dtype), -jnp.inf))
    )
    reach, push = (3 * jnp.maximum(size, 0.3 * overall) for size in (reach, push))

    # A nonlinear F may be undefined outside the box, so there z itself moves in.
    inset = jnp.minimum(reach, 0.4 * (model.upper - model.lower))
    is_inside = model.is_fixed | (~model.is_flipped & (not model.is_affine))
    x = jnp.where(is_inside, jnp.clip(x, model.lower + inset, model.upper - inset), x)
    slacks = jnp.maximum(distances(x), jnp.where(is_inside, inset, reach)[None])
    slacks = jnp.where(has_bound, slacks, 1)
    # A far bound gets a small force, so that it does not outweigh all the other products.
    forces = jnp.maximum(-_signed(force), push * reach / slacks)
    forces = jnp.where(has_bound, jnp.minimum(forces, 10 * push * reach / slacks), 0)
    z, xi = model.swap(x, jnp.where(model.is_fixed, force, _net(forces)))
    return Iterate(z, xi, slacks, forces, slacks - distances(x))


class Advance(NamedTuple):
    iterate: Iterate
    length: Scalar
    is_closing: Array  # the bounds whose slack vanishes faster than their force (Tapia 1980)
    is_sound: Flag  # whether the linear solves were accurate enough to take the step
    misses: Flag  # whether the step leaves a constraint unmet
    is_noisy: Flag  # whether it does so more by the factor's rounding than by its shift


def advance(
    model: Model, at: Iterate, F: Vector, J: Matrix | Sparse, solve: Linear, shifts: Vector
) -> Advance:
    """One step. `solve` inverts the system of `row_weights`, plus `shifts` on its diagonal."""
    has_bound, (a, b) = _has_bound(model), row_weights(model, at)
    r, products = residual(model, at, F), at.slacks * at.forces
    stiffness = jnp.sum(at.forces / at.slacks, axis=0)

    def direction(change: Matrix) -> tuple[Iterate, Flag, tuple[Vector, Vector]]:
        """The move that removes r and changes the products by `change`, and what it misses.

        An exact factor would miss only the shifts times its last correction.
        """
        shift = _net(jnp.where(has_bound, change + at.forces * at.excess, 0) / at.slacks)
        right = jnp.where(model.is_flipped, shift / (1 + stiffness), -a * shift) - a * r

        def refine(_: Array, known: tuple[Vector, ...]) -> tuple[Vector, ...]:
            correction = solve(known[2])
            dz = known[0] + correction
            dF = J @ dz
            return dz, dF, right - a * dF - b * dz, correction

        zeros = jnp.zeros_like(r)
        dz, dF, miss, correction = repeat(2, refine, (zeros, zeros, right, zeros))
        # Of two equal formulas for a flipped entry, each is taken where it rounds less.
        d_xi = jnp.where(stiffness > 1, divide(dz - shift, stiffness), -r - dF)
        dx = jnp.where(model.is_fixed, 0, jnp.where(model.is_flipped, d_xi, dz))
        d_slacks = jnp.where(has_bound, _signed(dx) - at.excess, 0)
        d_forces = jnp.where(has_bound, (change - at.forces * d_slacks) / at.slacks, 0)
        d_force = jnp.where(model.is_fixed & model.is_flipped, dz, _net(d_forces))
        move = Iterate(*model.swap(dx, d_force), d_slacks, d_forces, -at.excess)
        return move, norm(miss) <= 2 * norm(right), (miss, shifts * correction)

    def longest(move: Iterate) -> Scalar:
        rates = jnp.maximum(-move.slacks / at.slacks, divide(-move.forces, at.forces))
        return 1 / jnp.maximum(jnp.max(rates), 0.5)

    moved = lambda move, length: Iterate(*(x + length * d for x, d in zip(at, move, strict=True)))
    mean = divide(at.gap, jnp.sum(has_bound, dtype=r.dtype))

    def predict_then_correct(k: Array, known: tuple) -> tuple:
        change, _, is_closing, *_ = known
        move, is_sound, miss = direction(change)
        length = jnp.minimum(longest(move), 1)
        target = mean * jnp.clip(divide(moved(move, length).gap, at.gap), 0, 1) ** 3
        closing = move.slacks / at.slacks < divide(move.forces, at.forces)
        change = target - products - length * move.slacks * move.forces
        return change, move, jnp.where(k == 0, has_bound & closing, is_closing), is_sound, miss

    start = -products, at, has_bound, np.True_, (r, r)
    _, move, is_closing, is_sound, (miss, by_shifts) = repeat(2, predict_then_correct, start)
    is_sound &= all_finite(move.z) & all_finite(move.forces)
    move = Iterate(*(jnp.where(is_sound, x, 0) for x in move))
    length = jnp.minimum(0.99 * longest(move), 1)
    if not model.is_affine:
        length = _within_the_model(model, at, F, J @ move.z, move.z, length, r, mean)
    of_rows = lambda x: norm(jnp.where(model.is_dual, x, 0))
    rounding = 16 * eps(r) * a * (abs(J) @ jnp.abs(at.z))
    misses = of_rows(miss) > jnp.maximum(0.3 * of_rows(a * r), of_rows(rounding))
    is_noisy = misses & (of_rows(miss - by_shifts) > of_rows(by_shifts))
    length = jnp.where(is_sound, length, 0)
    return Advance(moved(move, length), length, is_closing, is_sound, misses, is_noisy)


def _within_the_model(
    model: Model,
    at: Iterate,
    F: Vector,
    dF: Vector,
    dz: Vector,
    length: Scalar,
    r: Vector,
    mean: Scalar,
) -> Scalar:
    """Halve the step until F's curvature adds less to the residual than the step gains."""
    room = 0.9 * norm(r) + jnp.sqrt(mean * r.size) + 0.3 * norm(dF)
    rounding = 16 * eps(F) * norm(F)

    def is_too_long(length: Scalar) -> Flag:
        curved = norm(model.F(at.z + length * dz) - F - length * dF)
        return ~(curved <= length * room + rounding) & (length > 0.5**_MOST_HALVINGS)

    return lax.while_loop(is_too_long, lambda length: length / 2, length)
