"""The direction of a step, its length, and the error that it leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._jax.sums import maxima, norms, sums
from ...._linalg.sparse import Sparse
from ...._util.arrays import Flag, Mask, Matrix, Scalar, Vector, divide, norm
from ..bounds import BoundedModel
from . import kkt
from .scales import Scales
from .variables import Iterate, longest_step, net, residuals, signed

_TO_THE_BOUNDARY = 0.99
_SHORTEST_STEP = 1e-8
_MOST_UNSOLVED = 1e-2  # the share of its right-hand side that a linear solve may leave
_FURTHEST = 1e20  # times the data, beyond which the iterates have run off


class NewtonSystem(NamedTuple):
    """The problem, linearised and factorised at an iterate."""

    model: BoundedModel
    at: Iterate
    F: Vector
    J: Matrix | Sparse
    system: kkt.Factorised
    scales: Scales
    data_size: Scalar


def predict_and_correct(newton: NewtonSystem) -> tuple[Iterate, Iterate, Flag]:
    """The predictor aims at products of zero. How far it gets sets the corrector's aim."""
    model, at, F = newton.model, newton.at, newton.F
    products = at.slacks * at.multipliers
    gap, count = sums(products.ravel(), model.has_bound.ravel().astype(F.dtype))
    mean, least = divide(gap, count), 0
    if not model.is_affine:
        # If the gap outran the residual, the iterates would get stuck at the wrong bounds.
        behind = jnp.max(jnp.abs(residuals(model, at, F).stationarity))
        least = jnp.minimum(mean, 0.3 * behind * newton.data_size)

    def towards(change: Matrix, _: None) -> tuple[Matrix, tuple[Iterate, Scalar]]:
        move, unsolved = _direction(newton, change)
        length = jnp.minimum(longest_step(at, move), 1)
        aim = jnp.maximum(
            mean * jnp.clip(divide(at.moved(move, length).gap, gap), 0, 1) ** 3, least
        )
        return aim - products - length * move.slacks * move.multipliers, (move, unsolved)

    # Both run through one loop, so that the linear solve is compiled once.
    moves, unsolved = lax.scan(towards, -products, length=2)[1]
    predictor, corrector = (Iterate(*(x[k] for x in moves)) for k in (0, 1))
    return predictor, corrector, unsolved[1] <= _MOST_UNSOLVED


def _direction(newton: NewtonSystem, change: Matrix) -> tuple[Iterate, Scalar]:
    """Newton's step that removes the residuals, and changes the products by `change`."""
    model, at, F, J, system, scales, _ = newton
    left, change = residuals(model, at, F), jnp.where(model.has_bound, change, 0)
    pull = net((change - at.multipliers * left.slacks) / at.slacks) - left.stationarity
    weights = system.of_identity / scales.of_z, -system.of_jacobian / scales.of_F
    solution, unsolved = kkt.proximal_step(system, jnp.where(_is_of_z(model), *weights) * pull)
    dx = dz = solution * scales.of_z
    if any(prox.is_penalty for prox in model.problem.proxes):
        # Two formulas give the change of a flipped entry's ξ. Each is taken where it rounds less.
        by_bounds = divide(dz - pull, at.multiplier_over_slack)
        by_row = -(J @ dz) - _damping_term(system, scales, dz)
        dx = model.swap(dz, jnp.where(system.of_jacobian > 0.5, by_bounds, by_row))[0]
    d_slacks = jnp.where(model.has_bound, signed(dx) + left.slacks, 0)
    return Iterate(dz, d_slacks, (change - at.multipliers * d_slacks) / at.slacks), unsolved


def _is_of_z(model: BoundedModel) -> Mask:
    """Where the residual of stationarity is a change in z, and not in F.

    That is so for a flipped entry, whose multiplier is z, and for an unknown between equal bounds.
    For an equation, which is flipped and has equal bounds, it is the row's violation.
    """
    return model.is_flipped != model.is_fixed


def _damping_term(system: kkt.Factorised, scales: Scales, dz: Vector) -> Vector:
    """What the added diagonal contributes to each row of F."""
    return divide(system.added, system.of_jacobian) * scales.of_F * dz / scales.of_z


def step_length(newton: NewtonSystem, move: Iterate, is_taken: Flag) -> tuple[Scalar, Vector]:
    """The length, and F there. A nonlinear F halves it until the linear model holds, and no row's
    violation rises much.

    The second test is the half of Ipopt's filter that needs no objective (Wächter and Biegler
    2006). A game has none, since a joint step need not lower anyone's loss.
    """
    model, at, F, J, system, scales, data_size = newton
    longest, dF = jnp.minimum(_TO_THE_BOUNDARY * longest_step(at, move), 1), J @ move.z
    if model.is_affine:
        return longest, F + longest * dF
    left, damped = residuals(model, at, F).stationarity, _damping_term(system, scales, move.z)
    *to_remove, round_off = norms(left, damped, scales.round_off)
    room = 3 * (sum(to_remove) + jnp.sqrt(at.gap))
    most_violation = 2 * _violation(model, F) + 0.3 * data_size + round_off

    def is_too_long(trial: tuple[Scalar, Vector]) -> Flag:
        length, F_new = trial
        holds = norm(F_new - F - length * dF) <= length * room + round_off
        holds &= _violation(model, F_new) <= most_violation
        return is_taken & ~holds & (length > _SHORTEST_STEP)

    halved = lambda trial: (trial[0] / 2, model.F(at.z + trial[0] / 2 * move.z))
    return lax.while_loop(is_too_long, halved, (2 * longest, jnp.full_like(F, jnp.nan)))


def _violation(model: BoundedModel, F: Vector) -> Scalar:
    """That of the worst row. A multiplier with a bound belongs to an inequality."""
    is_inequality = jnp.any(model.has_bound, axis=0)
    return jnp.max(jnp.where(model.is_dual, jnp.where(is_inequality, -F, jnp.abs(F)), 0), initial=0)


def relative_error(newton: NewtonSystem, at: Iterate, F: Vector) -> Scalar:
    """The larger of the relative gap and the relative residual. NaN if the iterates run off."""
    model, scales = newton.model, newton.scales
    left, sizes = residuals(model, at, F), jnp.where(_is_of_z(model), scales.of_z, scales.of_F)
    if not model.is_affine:
        # Each row is judged by its own terms. An unknown that no cost holds, such as the distance
        # along a road, can be huge, and beside it any violation would look small.
        sizes = jnp.where(model.is_dual, jnp.minimum(scales.terms + newton.data_size, sizes), sizes)
    stationarity = left.stationarity / sizes
    slacks = left.slacks / (scales.of_F[None] + at.slacks)
    residual = jnp.max(jnp.stack(maxima(*jnp.abs(jnp.concatenate([stationarity[None], slacks])))))
    products = at.slacks * at.multipliers
    gap, objective = sums(products[0] + products[1], jnp.abs(at.z) * scales.terms)
    gap /= objective + 1e-3 * scales.primal * scales.dual
    # No step removes an inconsistency that came from rounding the data.
    error = jnp.maximum(gap, jnp.where(residual < 2 * model.data_eps, 0, residual))
    return jnp.where(scales.largest > _FURTHEST * scales.all_data, jnp.nan, error)
