"""The evidence that a factor gives about a point of a monotone problem.

A Newton step from the point measures its distance to the solution, and one for errors of the size
of rounding measures what this precision can pin down at all.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .._linalg.sensitivity import Rank, Sensitivity, System, sensitivity
from .._schedule.branches import unless
from .._schedule.sums import norms
from .._success import ONE_ENTRY, Evidence
from .._util.arrays import Mask, Scalar, Vector, divide, eps, greatest, largest_on_side
from .point import Candidate
from .probing import Terms
from .problem import FlatProblem

# An equation such as z₁ = z₂ has no data to give its unknowns a size. They get this share of
# the largest unknown's.
_LEAST_SHARE = 0.05


def scale_floor(problem: FlatProblem, start: Vector) -> Scalar:
    """A solution at the origin has no size of its own, so it takes one from the start."""
    in_users_units = jnp.minimum(jnp.abs(problem.times_scaling(start)), 1)
    return 0.01 * jnp.max(problem.over_scaling(in_users_units))


def evidence_from(
    system: System,
    at: Candidate,
    terms: Terms,
    floor: Scalar,
    origin: Callable[[], Candidate] | None,
    measure: Callable[[System, Vector, Vector], Sensitivity] = sensitivity,
    is_round_off: Mask | bool = False,
    least_share: float = 0.0,
) -> tuple[Evidence, Sensitivity]:
    """`origin` gives the feasible point nearest zero. It is None if the system cannot be singular.
    `is_round_off` marks the errors that vanish when the point's negligible entries are set to zero.
    No unknown counts as smaller than `least_share` of the largest.
    """
    z, precision = at.value, eps(at.value)
    made_of = jnp.hypot(jnp.hypot(terms.size, terms.total), at.F)
    found = measure(system, at.error, made_of)

    # The unknowns can all vanish beside the multipliers, or the other way round.
    largest = jnp.maximum(jnp.max(jnp.abs(z)), floor)
    largest = jnp.maximum(largest_on_side(z, system.is_dual), precision**0.5 * largest)
    largest = jnp.maximum(largest, floor) + jnp.zeros_like(z)

    # An unknown's size is the least at which it would dominate its equations. Its own value will
    # not do, since that can be near zero by chance.
    has_data = jnp.abs(terms.total - at.error) > 0.1 * terms.size
    share = jnp.where(has_data, 100 * precision, _LEAST_SHARE).astype(z.dtype)
    rows = jnp.maximum(made_of, share * system.spread(largest))
    sizes = divide(1, system.spread(jnp.where(system.is_moving, divide(1, rows), 0)))
    sizes = jnp.maximum(jnp.where(sizes > 0, sizes, largest), jnp.abs(z))
    sizes = jnp.maximum(sizes, least_share * largest) if least_share else sizes

    # Multipliers count only through their joint effect, which is in the entries' errors.
    # Those of nearly parallel rows can trade large amounts without moving the solution.
    counts = system.is_moving if system.is_dual is None else system.is_moving & ~system.is_dual
    worst = lambda moves: greatest(jnp.where(counts & (moves != 0), moves / sizes, 0))
    step, error_estimate = worst(found.step), worst(found.error_estimate)
    is_regular = found.rank == Rank.REGULAR.value
    hidden = jnp.zeros_like(step)
    if origin is not None:
        hidden = unless(is_regular, hidden, lambda: hidden_error(at, terms, origin(), found.flat))

    distance = jnp.where(step <= 2 * error_estimate, 0, step)
    if system.is_dual is not None and origin is not None:
        # Active constraints that contradict each other are a wrong guess, however slightly they do:
        # letting go of one of two nearly parallel rows can move the solution any distance.
        allowed = made_of + system.spread(precision**0.5 * largest)
        misfit, rows = (
            divide(jnp.where(system.is_dual, x, 0), jnp.max(largest))
            for x in (jnp.where(is_round_off, 0, found.misfit), allowed)
        )
        is_contradictory = misfit @ misfit > precision * (misfit @ rows)
        distance = jnp.where(is_contradictory, 1, distance)
    # The samples are a whole rounding of every term, and a sum loses about half of that.
    uncertainty = jnp.maximum(step, 0.5 * error_estimate)
    # A flat direction beside ever gentler slopes may be just the gentlest of them. Cleaning it
    # out also hides most of their error, so the condition number has to speak for them.
    is_mixed = found.rank == Rank.MIXED.value
    uncertainty = jnp.maximum(uncertainty, jnp.where(is_mixed, 4 * precision * found.gain, 0))
    # An inconsistency is an error in an entry, so it may be no larger than those are.
    uncertainty = jnp.maximum(uncertainty, ONE_ENTRY * hidden)

    # An entry that has cancelled to zero keeps the rounding of the numbers that it came from.
    round_off = jnp.minimum(found.error_estimate + precision**1.5 * largest, precision * largest)
    made_of += (system.spread(round_off) + found.spill) / precision
    return Evidence(at.error, made_of, distance, uncertainty), found


def hidden_error(at: Candidate, terms: Terms, origin: Candidate, flat: Vector) -> Scalar:
    """The share of the error at the origin that could hide in the point's error and rounding.

    On a problem with no solution the iterates run off in a `flat` direction, in which F is
    constant. The terms grow and cancel, until any error looks small beside them.
    """
    with_rounding = jnp.abs(at.error) + eps(flat) / 2 * terms.size
    hidden, own, there, inner, outer = norms(
        flat * with_rounding, flat * origin.error, origin.error, origin.value, at.value
    )
    is_far = outer > 30 * inner  # A point that is not much larger than the origin hides no more.
    return jnp.where(is_far, divide(hidden, own + _LEAST_SHARE * there), 0)
