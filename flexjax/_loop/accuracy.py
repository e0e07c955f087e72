"""The one test of success, whichever method found the point.

First, each entry of the error F + ξ must be small beside the terms that make up that entry
(Oettli and Prager 1964). The point then solves a problem whose data differ from the user's only
in their last digits, in whatever units they came. Complementarity is part of this: ξ is a true
subgradient, so it can cancel F only where a constraint is really active.

Second, such a change in the data must not move the solution far. `conditioning` tests that with
the Jacobian. Without one, we go by how far the iterates moved for a given fall in the residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._flat.game import is_finite_game
from .._flat.point import Candidate, Evals, evals, residual_norm
from .._flat.probing import Terms, terms_at
from .._flat.problem import FlatProblem
from .._schedule.sums import norms
from .._util.arrays import (
    Flag,
    Scalar,
    Vector,
    divide,
    eps,
    finite_or_zero,
    irregular,
    largest_on_side,
)
from .conditioning import conditioning_at
from .underflow import vanished_by_rounding

_ONE_ENTRY = 32  # how far a single entry's error may exceed its share of the tolerance
_LENIENCE = 6  # how much more of an entry's error passes once float32 can do no better
_DISTANCE_PER_RTOL = 500
_VIOLATION_PER_RTOL = 250


class Tolerance(NamedTuple):
    atol: Scalar
    rtol: Scalar | None  # None leaves only the plain test of the residual against atol
    is_default: bool  # a tolerance that the user states is never relaxed


def default_rtol(dtype: jnp.dtype) -> float:
    return 1e-9 if dtype == jnp.float64 else 4e-6


class Circumstances(NamedTuple):
    """What the test needs to know about the solve that reached the point."""

    start: Vector
    step: Scalar
    share: Scalar  # of the tolerance that may be used
    is_stuck: Flag  # whether the solver has stopped improving
    distance: Scalar | float  # to the solution, as estimated without the Jacobian
    may_factorise: Flag | bool


class Verdict(NamedTuple):
    is_right: Flag
    excess: Scalar  # the largest error of an entry, in multiples of what is allowed
    ran_away: Flag  # whether the point only looks right because rounding has swallowed F
    cost: Evals


def size_of_zero(problem: FlatProblem, start: Vector) -> Scalar:
    """A solution at the origin has no size of its own, so the start lends it one."""
    in_users_units = jnp.minimum(jnp.abs(problem.times_units(start)), 1)
    return 0.01 * jnp.max(problem.over_units(in_users_units))


def judge(problem: FlatProblem, at: Candidate, tolerance: Tolerance, how: Circumstances) -> Verdict:
    """Whether the candidate is the solution, to the relative tolerance."""
    assert tolerance.rtol is not None
    z, rtol, precision = at.value, tolerance.rtol, eps(at.value)
    is_lenient = how.is_stuck & tolerance.is_default
    largest, lent = jnp.max(jnp.abs(z)), size_of_zero(problem, how.start)
    reference = jnp.maximum(largest, lent)

    terms = terms_at(problem, z, at.F)
    allowed, cost = _allowed_errors(problem, at, terms, rtol, how.step)
    # A row whose terms all vanish allows no error at all, so it borrows a floor far below rounding.
    # A nonlinear row with an offset may not: exp(z) would then pass just for having faded away.
    may_borrow = terms.is_affine | ~terms.has_offset
    least = jnp.where(may_borrow, precision**3 * reference / how.step, 0)
    allowed = jnp.maximum(how.share * allowed, least)
    # The multipliers can all be far smaller than the unknowns, or larger, and still matter.
    has_multipliers = any(prox.is_dual for prox in problem.proxes)
    is_dual = problem.where(lambda prox: prox.is_dual) if has_multipliers else None
    beside = reference if is_dual is None else largest_on_side(z, is_dual)
    error, more = _without_dust(problem, at, terms, allowed, rtol, beside, how.step)
    cost += more + evals(problem, terms.cost, 0)
    # The errors together must stay within the tolerance. One alone may exceed its share, as a
    # solver spreads its error evenly, and by chance some of many entries have small terms.
    counted = jnp.where(error > 0, allowed, 0)
    together = divide(residual_norm(error), residual_norm(counted))
    allowed *= _ONE_ENTRY
    excess = jnp.maximum(together, jnp.max(jnp.where(error == 0, 0, error / allowed)))

    # A solver that is stuck gets two allowances. Each entry may be `lenience` times further off.
    # And it may carry the rounding of the largest unknown, which every step mixes into it; that is
    # fair only in good units. A solution at the origin is as near as the start lets us tell.
    spill = jnp.where(largest <= 100 * rtol * lent, rtol * lent, 0)
    if problem.units is not None:
        spill += jnp.where(may_borrow, jnp.maximum(4 * precision, 1e-3 * rtol) * largest, 0)
    if is_dual is not None:  # Any row that has terms can decide a program's vertex.
        spill = jnp.minimum(spill, 4 * precision * how.step * largest_on_side(terms.size, is_dual))
        spill = jnp.where(how.step * terms.size <= 16 * spill, spill, 0)
    lenience = _LENIENCE if z.dtype == jnp.float32 else 1
    is_excused = jnp.all(error <= jnp.maximum(lenience * allowed, spill / how.step))
    is_excused &= (together <= lenience**2) | (largest <= 100 * rtol * lent)
    entries_pass = (excess <= 1) | (is_lenient & is_excused)
    if is_dual is not None:
        entries_pass &= _keeps_constraints(problem, at, is_dual, lenience * allowed, rtol, how.step)

    # A game is judged by what its players could gain, which the entries' errors bound.
    if is_finite_game(problem):
        return Verdict(entries_pass, excess, jnp.array(False), cost)

    def judge_distance() -> Verdict:
        aim = _DISTANCE_PER_RTOL * rtol
        limit = jnp.maximum(aim, 0.8 * precision ** (1 / 3))  # 0.4% in float32
        aim = jnp.where(is_lenient, limit, aim)
        (size,) = norms(z)

        # Both say whether the solution is near, and how much `_swamps_the_data` lets be hidden.
        def by_history() -> tuple[Flag, Scalar]:
            near = how.distance <= aim * jnp.maximum(size, lent)
            return near, jnp.where(is_lenient, 0.25, aim)

        def by_jacobian() -> tuple[Flag, Scalar]:
            found = conditioning_at(problem, at, terms, how.step, reference)
            near = (found.uncertainty <= limit) & (found.distance <= aim)
            return near, jnp.where(found.is_in_null_space, aim, jnp.inf)

        if how.may_factorise is False:
            near, hidden = by_history()
        elif how.may_factorise is True:
            near, hidden = by_jacobian()
        else:
            near, hidden = lax.cond(how.may_factorise, by_jacobian, by_history)
        swamped, of_origin = _swamps_the_data(problem, at, terms, how.step, rtol, hidden)
        vanished, of_search = vanished_by_rounding(problem, at, terms, how.start)
        spent = cost + of_origin + of_search + evals(problem, 1, 1) * jnp.int32(how.may_factorise)
        return Verdict(near & ~swamped & ~vanished, excess, vanished, spent)

    refused = Verdict(jnp.array(False), excess, jnp.array(False), cost)
    return lax.cond(entries_pass, judge_distance, lambda: refused)


def _allowed_errors(
    problem: FlatProblem, at: Candidate, terms: Terms, rtol: Scalar, step: Scalar
) -> tuple[Vector, Evals]:
    """The error that each entry may have, and what it cost to find."""
    z, precision, cost = at.value, eps(at.value), evals(problem, 0, 0)
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    allowed = rtol * terms.size + jnp.minimum(16 * precision, 4 * rtol) * jnp.abs(at.F)
    if all(prox.is_entrywise for prox in problem.proxes):
        return allowed, cost

    # A prox that ties entries together spreads their errors, except those that it clamps.
    weights = jnp.abs(z)
    is_inexact = not all(prox.has_quick_residual for prox in problem.proxes)
    if is_inexact:
        nudge = precision**0.5 * irregular(z) * (jnp.abs(at.F) + terms.size)
        moved = problem.prox(z + step * (at.error - at.F + nudge), step) != z
        weights, cost = jnp.where(moved, weights, 0), evals(problem, 0, 1)
    shared = divide(problem.pooled(weights * allowed), problem.pooled(weights))
    allowed = jnp.maximum(allowed, shared)
    if is_inexact:
        # Here ξ is (v − z)/γ, which carries the prox's rounding. The cap keeps a tiny γ from
        # loosening the tolerance.
        rounding = 8 * precision * jnp.sqrt(problem.pooled(z * z)) / step
        widened = jnp.where(allowed > 0, jnp.clip(rounding, allowed, 8 * allowed), rounding)
        allowed = jnp.where(problem.where(lambda prox: prox.has_quick_residual), allowed, widened)
    return allowed, cost


def _without_dust(
    problem: FlatProblem,
    at: Candidate,
    terms: Terms,
    allowed: Vector,
    rtol: Scalar,
    reference: Scalar,
    step: Scalar,
) -> tuple[Vector, Evals]:
    """Each entry's error, at the point or with its negligible entries at zero, if that is less.

    An equation such as z₁ = z₂ has no size of its own where both are zero. Rounding leaves
    specks in their place, and the error is then as large as the terms, however small.
    """
    z, error = at.value, jnp.abs(at.error)
    is_dust: Bool[Array, " n"] = jnp.abs(z) <= rtol * reference

    def swept() -> tuple[Vector, Evals]:
        clean = jnp.where(is_dust, 0, z)
        F, cost = problem.F(clean), 1
        other = jnp.abs(problem.error(clean, F, at.error - at.F, step))
        # What an equation with data of its own depends on is small, but it is no speck.
        is_needed = jnp.any(terms.has_offset & (other > error + allowed + 0.01 * terms.size))
        is_excused = ~is_needed
        if not all(prox.is_entrywise for prox in problem.proxes):
            # Tied entries share a unit, so a speck can meet a huge slope and do real harm.
            sound = jnp.where(error <= allowed, jnp.abs(at.F) + terms.size, 0)
            real = terms_at(problem, clean, F)
            sizes = _geometric_mean(sound), _geometric_mean(jnp.where(is_dust, 0, real.size))
            is_excused &= error <= rtol * jnp.minimum(*sizes)
            cost += real.cost
        return jnp.where(is_excused, jnp.fmin(error, other), error), evals(problem, cost, 0)

    may_help = jnp.any(is_dust & (z != 0)) & jnp.any(error > allowed)
    return lax.cond(may_help, swept, lambda: (error, evals(problem, 0, 0)))


def _keeps_constraints(
    problem: FlatProblem, at: Candidate, is_dual: Array, allowed: Vector, rtol: Scalar, step: Scalar
) -> Flag:
    """Whether each constraint holds, beside its own terms or to a small amount in the user's units.

    Beside an unknown of a million, 0.1 counts as a speck in float32. But a user who checks a
    constraint on small unknowns would rightly call that broken.
    """
    unpriced = jnp.where(is_dual, 0, at.value)
    broken = jnp.abs(problem.error(unpriced, at.F, jnp.zeros_like(unpriced), step))
    is_kept = (broken <= allowed) | (problem.over_units(broken) <= _VIOLATION_PER_RTOL * rtol)
    return jnp.all(is_kept | ~is_dual)


def _geometric_mean(x: Vector) -> Scalar:
    """Of the positive entries. Infinite if there are none."""
    logs = jnp.log(jnp.where(x > 0, x, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(x > 0, dtype=x.dtype), jnp.inf))


def _swamps_the_data(
    problem: FlatProblem, at: Candidate, terms: Terms, step: Scalar, rtol: Scalar, hidden: Scalar
) -> tuple[Flag, Evals]:
    """Whether z is so large that its terms hide `hidden` times the residual at the origin.

    On a problem with no solution the iterates run off in a direction in which F is constant.
    The terms grow and cancel, until any error looks small beside them.
    """
    unclamped = (at.error != 0) | (jnp.abs(at.F) <= 4 * rtol * terms.size)
    size, total = norms(*(jnp.where(unclamped, x, 0) for x in (terms.size, terms.total)))

    def compare() -> tuple[Flag, Evals]:
        origin = problem.prox(jnp.zeros_like(at.value), step)
        F = finite_or_zero(problem.F(origin))
        error = jnp.where(unclamped, problem.error(origin, F, -origin / step, step), 0)
        there, inner, outer = norms(error, origin, at.value)
        is_far = (outer > 30 * inner) & (there > rtol * inner / step)
        blur = at.residual + eps(size) / 2 * size
        return is_far & (blur > hidden * there), evals(problem, 1, 1)

    cancels = (total < 0.01 * size) & (hidden < jnp.inf)
    return lax.cond(cancels, compare, lambda: (jnp.array(False), evals(problem, 0, 0)))
