"""Choose a scale for each unknown, so that the user's own units do not matter.

Under the scaling D the Jacobian is DJD. We look for a D under which all its rows are about equally
long (Ruiz 2001). A monotone J has columns like its rows, so those need no attention.

That leaves one choice open. In a linear program, or any problem made of two sides that act only
on each other, one side's scales can grow and the other's shrink with no change in DJD. It is
settled by making the two sides' values equally large, as PDLP does with its primal weight
(Applegate and others 2021).

Scales are powers of two, so that they round nothing. They need no derivative, since the solution
does not depend on them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._util.arrays import Flag, Vector, divide, finite_or_zero, power_of_two, repeat
from .probing import Slopes
from .problem import FlatProblem

_MOST_PASSES = 24
_MOST_ARRAYS = 16  # that are looked at apart, since each adds to the time to compile
_HOPS = 5  # how far around an unknown to look for its own side and the other
_WORTH_A_RESTART = 16  # the spread of the changes from which a new scaling replaces the old


class NewScaling(NamedTuple):
    scaling: Vector
    has_changed: Flag  # whether it differs enough from the problem's present scaling to matter
    infinite: Array  # the entries of F that are infinite at this point
    f_evals: Int[Array, ""]  # beyond the one that gave the slopes


def rescale(
    problem: FlatProblem, z: Vector, slopes: Slopes, is_start: Flag | bool, balances: bool = True
) -> NewScaling:
    """A scaling that suits the problem at z, where F has these slopes."""
    error = finite_or_zero(problem.error(z, slopes.F, jnp.zeros_like(z), jnp.ones((), z.dtype)))

    def stage(index: Array, done: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        change, _, calls = done
        change, rows, passes = _equilibrate(problem, slopes, change)
        # Probes are costly, and at the start the values seldom tell the sides apart.
        hops = jnp.where((index == 0) & (slopes.is_exact | jnp.logical_not(is_start)), _HOPS + 1, 0)
        change *= _balance(problem, slopes, change, rows, z / change, error * change, hops)
        return change, rows, calls + passes + hops

    # Balancing disturbs the rows a little, so a second stage evens them again.
    def goes_on(carry: tuple) -> Flag:
        index, was_balanced, _ = carry
        return (index == 0) | ((index == 1) & was_balanced)

    def advance(carry: tuple) -> tuple:
        index, _, done = carry
        done = stage(index, done)
        return index + 1, jnp.max(done[0]) > jnp.min(done[0]), done

    ones, zero = jnp.ones_like(z), jnp.int32(0)
    if balances:
        change, rows, calls = lax.while_loop(goes_on, advance, (zero, False, (ones, ones, zero)))[2]
    else:
        change, rows, calls = _equilibrate(problem, slopes, ones)
    change *= _for_flat_rows(problem, rows, z / change, error * change)

    limit = float(jnp.finfo(z.dtype).max) ** 0.4
    scaling = problem.times_scaling(change)
    scaling = power_of_two(jnp.clip(jnp.where(jnp.isnan(scaling), 1, scaling), 1 / limit, limit))
    change = problem.over_scaling(scaling)
    has_changed = jnp.max(change) > _WORTH_A_RESTART * jnp.min(change)
    infinite = jnp.isinf(slopes.F)
    return NewScaling(scaling, has_changed, infinite & ~jnp.all(infinite), slopes.cost * calls)


def _equilibrate(problem: FlatProblem, slopes: Slopes, change: Vector) -> tuple[Vector, ...]:
    """Ruiz's passes from `change`. Return it, the rows' lengths under it, and the passes."""

    def one_pass(carry: tuple) -> tuple:
        change, before, _, passes = carry
        rows = jnp.minimum(change * slopes.spread(change), jnp.finfo(change.dtype).max ** 0.45)
        grouped = jnp.sqrt(problem.pooled(rows**2))
        logs = jnp.log2(jnp.where(grouped > 0, grouped, 1))
        logs = logs if slopes.is_exact else _without_noise(problem, logs, grouped > 0)
        mean, is_even = _mean_and_evenness(logs, grouped > 0)
        # Rows of unequal number on two sides never become equally long, but they do settle.
        settled = jnp.max(jnp.abs(logs - before)) < 0.2
        # A well scaled problem stays so: probes would only add their noise.
        is_first = passes == 0
        shrink = jnp.where(is_first & is_even, mean, logs)
        done = jnp.where(is_first, is_even, settled) | (passes >= _MOST_PASSES)
        stays = done & ~is_first
        shrink = jnp.where(stays, 0, shrink)
        return change * jnp.exp2(-shrink / 2), logs, (done, rows * jnp.exp2(-shrink)), passes + 1

    start = change, change, (jnp.array(False), change), jnp.int32(0)
    change, _, (_, rows), passes = lax.while_loop(lambda carry: ~carry[2][0], one_pass, start)
    return change, rows, passes


def _mean_and_evenness(logs: Vector, counts: Array) -> tuple[Array, Flag]:
    """The mean of the logarithms that count, and whether they lie close around it."""
    average = lambda x: divide(jnp.sum(jnp.where(counts, x, 0)), jnp.sum(counts, dtype=x.dtype))
    mean = average(logs)
    offsets = jnp.where(counts, logs - mean, 0)
    # By chance, probes make a few of many rows look much too short, but never much too long.
    lowest = -3 if logs.size <= 256 else -6
    return mean, (average(offsets**2) < 1) & jnp.all((offsets < 3) & (offsets > lowest))


def _without_noise(problem: FlatProblem, logs: Vector, counts: Array) -> Vector:
    """Logarithms found by probing, with their mean for each array of z in which they are even.

    The entries of one array mostly share a unit. Each pass would add to the noise between them.
    """
    stops = np.cumsum([math.prod(shape) for shape in problem.layout.shapes])[:-1]
    stops = stops if len(stops) < _MOST_ARRAYS else []
    pieces = []
    for own, counted in zip(jnp.split(logs, stops), jnp.split(counts, stops), strict=True):
        mean, is_even = _mean_and_evenness(own, counted)
        pieces.append(jnp.where(is_even & counted, mean, own))
    return jnp.concatenate(pieces)


def _balance(
    problem: FlatProblem,
    slopes: Slopes,
    change: Vector,
    rows: Vector,
    z: Vector,
    error: Vector,
    hops: Array,
) -> Vector:
    """The factor for each scale that makes the values on its side as large as on the other.

    Averaging over neighbours in the Jacobian an even number of times gives the size of an
    unknown's own side, and an odd number that of the other. Where there are no two sides these
    agree, and the factor is 1.
    """

    def hop(k: Array, sizes: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        averaged = divide(change * slopes.spread(change * sizes[2]), rows)
        # The error in a row tells how far its neighbours have yet to move.
        return sizes[1], sizes[2], jnp.where(k == 0, jnp.hypot(averaged, z), averaged)

    blank = jnp.zeros_like(z)
    before, own, after = repeat(hops, hop, (blank, blank, error))
    own, other = (jnp.sqrt(problem.pooled(x**2)) for x in (own, (before + after) / 2))
    known = (own > 0) & (other > 0) & jnp.isfinite(own + other)
    logs = jnp.clip(jnp.log2(jnp.where(known, divide(own, other), 1)), -20, 20)
    logs = logs if slopes.is_exact else _without_noise(problem, logs, known)
    is_lopsided = jnp.sum(logs**2) > 3**2 * jnp.sum(known, dtype=z.dtype)
    return jnp.where(is_lopsided, jnp.exp2(logs / 2), 1)


def _for_flat_rows(problem: FlatProblem, rows: Vector, z: Vector, error: Vector) -> Vector:
    """The factor for the scales of rows without a slope, under which F pushes at a fair speed.

    One step then moves such an unknown by its own size or, from zero, as far as the others move.
    """
    rows, z, error = (jnp.sqrt(problem.pooled(x**2)) for x in (rows, z, error))
    others = jnp.max(jnp.where(rows > 0, jnp.maximum(z, error), 0))
    from_zero = divide(jnp.where(others > 0, others, 1), error)
    factor = jnp.where(z > 0, jnp.sqrt(divide(z, error)), from_zero)
    return jnp.where((rows == 0) & (error > 0), factor, 1)
