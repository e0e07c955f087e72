"""Newton's method on a guess of the active set, which makes the zeros exact (Ye 1992).

Each round tests its point, takes Newton's step, and corrects the guess by what that step breaks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._flat.candidate import Candidate
from ...._util.arrays import Count, Scalar, Vector, eps, greatest, irregular
from ..bounds import Active, BoundedModel
from . import kkt
from .log import Log
from .scales import Scales, scales_at
from .termination import MOST_TERMS, NEGLIGIBLE, Answer, Goal, Grade, better, graded, relative_move

_VIOLATION = 1e-11  # of a row's terms, up to which an inactive bound counts as met
_MOST_ROUNDS = 60  # Newton's method converges only linearly where the Hessian is singular.
_SETBACKS = 3  # rounds that change the guess, or whose step is not shorter than the last


class _PolishRound(NamedTuple):
    z: Vector
    active: Active
    best: Answer
    last_move: Scalar
    setbacks_left: Count
    log: Log


def polish(
    model: BoundedModel, z: Vector, active: Active, goal: Goal, best: Answer, log: Log, most: Count
) -> tuple[Answer, Log]:
    """The better of `best` and what the rounds find. Each round is a step, up to `most` in all."""

    def one_round(last: _PolishRound) -> _PolishRound:
        active, moves = last.active, model.is_moving(last.active)
        z = _within_bounds(model, last.z, active)
        F, J = model.linearise(z)
        at = Candidate(z, F, model.error(z, F))
        scales = scales_at(model, z, F, J, moves.astype(z.dtype), goal.least_scale)
        # A sample of round-off makes the step show how far rounding can move the solution.
        b = eps(z) / 2 * irregular(z, 1) * scales.terms - model.equations(z, F, active)
        newton = kkt.solve_on_active_set(model, J, moves, b, scales, NEGLIGIBLE)

        reached, F_reached = z + newton.x, F + J @ newton.x
        guess = _corrected(model, active, reached, F_reached, scales)
        changes = jnp.sum(guess != active)
        # A row that is only just met may be nearly parallel to another. Taking it in shows that.
        near = jnp.where(active == guess, _tolerance(scales), -jnp.inf)
        guess = _with_borderline_rows(model, guess, F_reached, near)
        is_stable = jnp.all(guess == active)
        final = with_weakly_active_rows(model, active, at, scales)
        found = graded(model, at, J, final, scales, newton, is_stable, goal)

        move = greatest(jnp.abs(newton.x) / scales.of_z)
        has_every_digit = relative_move(z, newton.x, scales, goal.negligible) <= 4 * model.data_eps
        is_done = jnp.where(found.grade > Grade.UNSOLVED.value, has_every_digit, move <= 1e-15)
        is_hopeless = (changes > 2 + z.size // 100) | ~(move < jnp.inf)
        is_setback = (move > 0.8 * last.last_move) | (changes > 0)
        left = last.setbacks_left - is_setback.astype(jnp.int32)
        left = jnp.where(is_hopeless | (is_done & is_stable), 0, left)
        log = last.log.after_step(model, z, active)
        return _PolishRound(reached, guess, better(found, last.best), move, left, log)

    most = jnp.minimum(most, log.steps + _MOST_ROUNDS)
    first = _PolishRound(z, active, best, jnp.full((), jnp.inf, z.dtype), jnp.int32(_SETBACKS), log)
    end = lax.while_loop(lambda x: (x.setbacks_left > 0) & (x.log.steps < most), one_round, first)
    return end.best, end.log


def active_at(model: BoundedModel, z: Vector) -> Active:
    """The guess of a warm start, where a bound is active exactly if z says so."""
    x = jnp.where(model.is_flipped, jnp.where(z < 0, model.lower, model.upper), z)
    is_on_bound = jnp.stack([x <= model.lower, x >= model.upper])
    return model.active_set(is_on_bound & ~(model.is_flipped & (z == 0))[None])


def _within_bounds(model: BoundedModel, z: Vector, active: Active) -> Vector:
    has_wrong_sign = model.is_flipped & ~model.is_fixed & (z * active.astype(z.dtype) < 0)
    return model.projected(jnp.where(has_wrong_sign, 0, model.snapped(z, active)))


def _tolerance(scales: Scales) -> Vector:
    """For each entry of F, the violation that counts as none."""
    return _VIOLATION * jnp.minimum(scales.terms, MOST_TERMS * scales.all_data) + scales.round_off


def _corrected(model: BoundedModel, active: Active, z: Vector, F: Vector, scales: Scales) -> Active:
    """Take in the bounds that are broken, and let go of those that pull the wrong way."""
    x, multiplier = model.swap(z, -F)
    in_z = _VIOLATION * scales.of_z
    in_x, in_multiplier = model.swap(in_z, _tolerance(scales))
    is_broken = jnp.stack([x < model.lower - in_x, x > model.upper + in_x])
    stays = model.is_fixed | (multiplier * active.astype(z.dtype) >= -in_multiplier)
    return jnp.where(active == 0, model.active_set(is_broken), jnp.where(stays, active, 0))


def _with_borderline_rows(model: BoundedModel, active: Active, F: Vector, near: Vector) -> Active:
    """The active set with each constraint that is `near` its bound."""
    is_met = jnp.stack([model.lower + near >= -F, model.upper - near <= -F])
    of_rows = jnp.where(active == 0, model.active_set(is_met), active)
    of_rows = jnp.where(model.is_flipped, of_rows, jnp.where(near >= F, 0, active))
    return jnp.where(model.is_dual, of_rows, active)


def with_weakly_active_rows(
    model: BoundedModel, active: Active, at: Candidate, scales: Scales
) -> Active:
    """A row that holds to the rounding of its data counts as active, though its multiplier is zero.

    If an equation is written as two inequalities, dropping both would leave the feasible set.
    """
    near = _tolerance(scales) + model.data_eps * scales.terms
    return model.with_side_of_equal_bounds(
        _with_borderline_rows(model, active, at.F, near), at.value, at.F
    )
