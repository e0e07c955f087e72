"""How far an error, and rounding, move the solution of a monotone linear system.

A singular matrix K is no fault: there are then many solutions, and any will do. So the factor is
that of K plus a small diagonal δ, and we refine with it. The corrections die out in every direction
whose slope exceeds δ. What is left of them is a flat direction, and it matters whether K is really
singular there. Two rows that differ by 1e-4 are not the same row, though the slope along their
difference, 1e-8, is lost in float32. So we test K on the flat direction itself.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._schedule.sums import sums
from .._util.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    irregular,
    repeat,
)
from .base import Linear

# With fewer samples of rounding, all would too often miss the one direction that matters.
_SAMPLES = 4
_MOST_PASSES = 8
_CLEANINGS = 3  # Each leaves the rounding of K over δ, which is a twelfth at most.
_SETTLED = 0.03  # Where the slope equals δ, corrections halve, and are below this in time.
# The slope, in roundings of its terms, that a redundant row can show. Rounding the data and the
# direction leaves less than one. A product that rounds, too, leaves more.
_SINGULAR_WITHIN = 4


class Rank(enum.IntEnum):
    REGULAR = 0  # The factor resolves every direction.
    SINGULAR = 1  # Those that it does not resolve are singular, up to the rounding of the data.
    MIXED = 2  # Likewise, but some slope is so gentle that nothing but the factor resolves it.
    DOUBTFUL = 3  # Some slope is real, but too gentle for the factor.


class System(NamedTuple):
    """The equations of the entries that move. All three maps give zero in the others."""

    apply: Linear  # K
    solve: Linear  # with K + δ
    spread: Linear  # from x to the root of Σⱼ(Kᵢⱼxⱼ)², for each row i
    is_moving: Mask
    is_dual: Mask | None  # the multipliers of constraints


class Sensitivity(NamedTuple):
    step: Vector  # how far the error moves each entry
    misfit: Vector  # the part of the error that lies along a singular direction
    error_estimate: Vector  # how far rounding does
    spill: Vector  # the rounding that redundant equations pass on to each other
    flat: Vector  # the size of a flat direction in each entry, about 1 at most
    gain: Scalar  # the largest move for a right-hand side of size 1
    rank: Count


def sensitivity(system: System, error: Vector, terms: Vector) -> Sensitivity:
    """The right-hand sides are the error, samples of rounding, and one that reaches every row."""

    def sample(k: Count, known: Sensitivity) -> Sensitivity:
        is_error, is_probe = k == 0, k > _SAMPLES
        noise = irregular(error, k) * jnp.where(is_probe, 1, eps(error) * terms)
        b = jnp.where(system.is_moving, jnp.where(is_error, error, noise), 0)
        move, left, flat, rank = _respond(system, b)
        error_estimate, spill = (jnp.where(is_error | is_probe, 0, x) for x in (move, left))
        return Sensitivity(
            jnp.where(is_error, move, known.step),
            jnp.where(is_error & (rank == Rank.SINGULAR.value), left, known.misfit),
            jnp.maximum(known.error_estimate, error_estimate),
            jnp.maximum(known.spill, spill),
            jnp.maximum(known.flat, flat),
            jnp.maximum(known.gain, divide(jnp.max(move), jnp.max(jnp.abs(b)))),
            jnp.maximum(known.rank, rank),
        )

    zeros = jnp.zeros_like(error)
    nothing = Sensitivity._make([zeros] * 5 + [zeros[0]] + [jnp.int32(0)])
    found = repeat(_SAMPLES + 2, sample, nothing)
    # Least squares works with the squares of the slopes, and those must not be lost in rounding.
    is_mixed = (found.rank == Rank.SINGULAR.value) & (found.gain > eps(error) ** -0.5)
    return found._replace(rank=jnp.where(is_mixed, Rank.MIXED.value, found.rank))


def of_regular(system: System, error: Vector, terms: Vector) -> Sensitivity:
    """The same, for a system whose factor is known to resolve every direction."""

    def sample(k: Count, known: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        b = jnp.where(k == 0, error, irregular(error, k) * eps(error) * terms)
        move = jnp.abs(system.solve(jnp.where(system.is_moving, b, 0)))
        return jnp.where(k == 0, move, known[0]), jnp.where(k == 0, 0, jnp.maximum(known[1], move))

    zeros, none = jnp.zeros_like(error), jnp.int32(0)
    step, error_estimate = repeat(_SAMPLES + 1, sample, (zeros, zeros))
    return Sensitivity(step, zeros, error_estimate, zeros, zeros, zeros[0], none)


def _respond(system: System, b: Vector) -> tuple[Vector, Vector, Vector, Count]:
    """The sizes of the move for b, of what no move can meet, and of the flat direction."""
    size = jnp.max(jnp.abs(b))
    b, last_pass = divide(b, size), _MOST_PASSES + _CLEANINGS
    own = lambda x: x if system.is_dual is None else jnp.where(system.is_dual, 0, x)

    def one_pass(search: tuple) -> tuple:
        """Refine x. If that does not end, clean x of the flat direction, and then test that."""
        x, change, image, whole, k = search
        move, refines = system.solve(image), k < _MOST_PASSES
        change = jnp.where(refines, change - move, change)
        # Each pass added the flat direction once. Solving for Kx takes out the rest of it.
        cleaned = jnp.where(k == _MOST_PASSES, x - _MOST_PASSES * change, move)
        x, whole = (
            jnp.where(refines, x + change, cleaned),
            jnp.where(k == _MOST_PASSES, image, whole),
        )
        image = system.apply(jnp.where(refines, change, jnp.where(k < last_pass, x, own(change))))
        # A factor that rounding has ruined gives NaN, and more passes would only repeat that.
        return x, change, image, whole, jnp.where(all_finite(change), k, last_pass) + 1

    def goes_on(search: tuple) -> Flag:
        x, change, *_, k = search
        has_settled = jnp.max(jnp.abs(change)) <= _SETTLED * jnp.max(jnp.abs(x))
        return jnp.where(k <= _MOST_PASSES, (k == 0) | ~has_settled, k <= last_pass)

    start = 0 * b, 0 * b, -b, 0 * b, jnp.int32(0)
    x, change, part, whole, passes = lax.while_loop(goes_on, one_pass, start)

    # In a singular direction the unknowns and the multipliers each cancel by themselves. In that
    # of two nearly parallel rows they cancel each other, and the slope shows only apart.
    is_flat = passes > _MOST_PASSES
    scale = jnp.where(is_flat, 1 / jnp.max(jnp.abs(change)), 0)
    flat, part, whole = (scale * v for v in (change, part, whole))
    measured = part, whole - part, system.spread(flat), own(flat), flat, flat * b
    *squares, push = sums(*(v * v for v in measured), flat * b)
    first, second, terms, own_length, length, usual_push = jnp.sqrt(jnp.stack(squares))
    slope, push = jnp.maximum(first, second), jnp.abs(push)
    is_singular = slope <= _SINGULAR_WITHIN * eps(b) * (terms + eps(b))
    # The factor knows a gentle direction only roughly, so b cannot be trusted to cancel along it.
    gentle = jnp.where(is_singular, 0, divide(jnp.maximum(push, usual_push), slope * own_length))
    rank = jnp.where(is_singular, jnp.int32(Rank.SINGULAR.value), Rank.DOUBTFUL.value)
    move, left = jnp.abs(x) + gentle * jnp.abs(own(flat)), divide(push, length**2) * jnp.abs(flat)
    return size * move, size * left, jnp.abs(flat), jnp.where(is_flat, rank, 0)
