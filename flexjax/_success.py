"""The one test of success, whichever method found the point.

First, each entry of the error F + ξ must be small beside the terms that make up that entry
(Oettli and Prager 1964). The point then solves a problem whose data differ from the user's only
in their last digits, in whatever units they came. Complementarity is part of this: ξ is a true
subgradient, so it can cancel F only where a constraint is really active.

Second, such a change in the data must not move the solution far. Each kind of problem measures
both in its own way. Games, programs and affine layers pass that `Evidence` to `accepts`. The two
general kinds measure the distance only if the errors are small, so they call its parts in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ._jax.sums import sums
from ._util.arrays import Flag, Scalar, Vector, divide, eps, greatest

# Terms are measured by probes with random signs, which make one row in many look this much too
# small. So a single entry may exceed its share of the tolerance by this factor.
ONE_ENTRY = 32
# An error of `rtol` may move the solution this much further: the condition number that the
# tolerance is meant for. A worse problem must be solved to a smaller error.
_CONDITION = 500
# Where the Jacobian is singular, the most error beside that at the origin, in multiples of `rtol`.
MOST_HIDDEN = 64
_NEAR = 3  # Users are promised 10 × `rtol`, and a distance is only an estimate.


class Tolerance(NamedTuple):
    atol: Scalar
    rtol: Scalar | None  # None leaves only the plain test of the residual against atol
    is_default: bool  # Only the default may be relaxed: not a user's, or that of a bfloat16 F.


class Evidence(NamedTuple):
    """The distances are relative to the size of each unknown, and for the worst of them."""

    error: Vector
    terms: Vector  # the size of those that make up each entry of the error
    distance: Scalar | float = 0.0  # to the nearest solution, beyond what rounding explains
    uncertainty: Scalar | float = 0.0  # how far rounding alone can move the solution


def default_rtol(dtype: jnp.dtype) -> float:
    """In float32 this is 32 roundings, which a sum of a thousand terms can lose."""
    return 1e-9 if dtype == jnp.float64 else 4e-6


def greatest_uncertainty(like: Vector) -> float:
    """A third of the digits must be certain: 0.4% in float32, and 5e-6 in float64.

    The estimate is good to a factor of two, and our tests count errors of 1% and 1e-5 as wrong.
    """
    return 0.8 * eps(like) ** (1 / 3)


def backward_excess(error: Vector, terms: Vector, rtol: Scalar | float) -> Scalar:
    """By what factor the entries' errors miss the tolerance. They pass at 1, and NaN never does."""
    error = jnp.abs(error)
    worst = greatest(jnp.where(error == 0, 0, error / terms))
    terms = jnp.where(error > 0, terms, 0)  # An entry without error loosens nothing.
    largest = jnp.max(terms)  # Dividing by it keeps the squares from underflowing.
    together = jnp.sqrt(divide(*sums(divide(error, largest) ** 2, divide(terms, largest) ** 2)))
    entries = jnp.maximum(together, worst / ONE_ENTRY)
    return jnp.where(entries == 0, 0, entries / rtol)


def is_near(distance: Scalar | float, uncertainty: Scalar | float, tolerance: Tolerance) -> Flag:
    """Whether the distances of `Evidence` meet a tolerance that has an `rtol`."""
    atol, rtol, is_default = tolerance
    assert rtol is not None
    furthest = _CONDITION * rtol
    if not is_default:  # A loose `rtol` is a promise about the answer, whatever its condition.
        furthest = jnp.clip(_CONDITION * default_rtol(atol.dtype), _NEAR * rtol, furthest)
    return (distance <= furthest) & (
        uncertainty <= jnp.maximum(furthest, greatest_uncertainty(atol))
    )


def meets_atol(residual: Scalar, tolerance: Tolerance) -> Flag:
    """Beside an `rtol`, an `atol` of zero is no test: a residual can read zero by underflow."""
    return (residual <= tolerance.atol) & ((tolerance.atol > 0) | (tolerance.rtol is None))


def accepts(evidence: Evidence, residual: Scalar, tolerance: Tolerance) -> Flag:
    """Whether the point is the solution. `residual` is in the user's units."""
    is_right = meets_atol(residual, tolerance)
    if tolerance.rtol is not None:
        is_small = backward_excess(evidence.error, evidence.terms, tolerance.rtol) <= 1
        is_right |= is_small & is_near(evidence.distance, evidence.uncertainty, tolerance)
    return is_right & (residual < jnp.inf)
