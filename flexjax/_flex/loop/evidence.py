"""The test of success for a point about which nothing is known but F and the prox.

Each entry's error comes first, since it costs only a few products with the Jacobian. If that
passes, we measure the distance to the solution, and make sure that F has not merely underflowed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._flat.candidate import Candidate, Evals, evals
from ..._flat.distance import hidden_error, landmarks, largest_unknown, scale_floor
from ..._flat.jacobians import products_at
from ..._flat.probing import Terms, is_beside_a_wall, terms_at
from ..._flat.problem import FlatProblem
from ..._flat.underflow import has_underflowed
from ..._jax.branches import unless
from ..._linalg.base import Linear
from ..._success import MOST_HIDDEN, Tolerance, backward_excess, default_rtol, is_near
from ..._util.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    divide,
    eps,
    finite_or_zero,
    irregular,
    largest_on_side,
    norm,
)
from ..solver import AbstractState
from .forward_error import WELL_CONDITIONED, Linearisation, distance_from
from .setup import Setup

# A restart from an answer tests a slightly different point. Aiming lower after the first step lets
# that warm start succeed at once.
_LATER_SHARE = 0.5
# F can round more than its terms show, as a regression's gradient does. A solver that is stuck in
# float32 may be this much further off in each entry, if the solution is still near.
_LENIENCE = 6
# Steps of a Krylov method. A solver that is stuck gets no other test, so it gets the most.
_LEAST_BUDGET, _MOST_BUDGET = 200, 4000


class Verdict(NamedTuple):
    is_right: Flag
    excess: Scalar  # of the entries' errors over what is allowed
    has_underflowed: Flag
    is_easy: Flag  # false if the Jacobian was found hard to solve with
    cost: Evals

    @staticmethod
    def untested(problem: FlatProblem) -> "Verdict":
        no, infinite = jnp.array(False), jnp.full((), jnp.inf, problem.layout.dtype)
        return Verdict(no, infinite, no, ~no, evals(problem, 0, 0))


def verdict_on(
    problem: FlatProblem,
    state: AbstractState,
    steps: Count,
    is_wanted: Flag,
    is_stuck: Flag,
    tolerance: Tolerance,
    z0: Vector,
    setup: Setup,
) -> Verdict:
    """`z0` is in the user's units. In a batch this runs for members that do not want it, too."""
    now, step, rtol = state.exact_candidate(problem), state.step_size.value, tolerance.rtol
    assert rtol is not None
    start, J = problem.over_scaling(z0), products_at(problem, now.value)
    floor = scale_floor(problem, start)
    error, sizes, terms, cost = _entries_at(problem, now, J.apply, rtol, step, floor)
    excess = backward_excess(error, jnp.where(steps == 0, sizes, _LATER_SHARE * sizes), rtol)
    # What a stuck solver cannot remove is as good as rounding, unless the user asked for more.
    is_rounding = is_stuck & tolerance.is_default
    is_small = excess <= jnp.where(is_rounding & (error.dtype == jnp.float32), _LENIENCE, 1)
    cost += evals(problem, int(state.candidate_is_estimate) + J.cost(terms.products), 0)
    by_entries = Verdict(is_small, excess, jnp.array(False), jnp.array(True), cost)

    def in_full() -> Verdict:
        z, is_open = now.value, is_wanted & is_small
        P = J.of_prox(z - step * now.F, step)
        apply = J.apply if problem.is_free else lambda x: P(J.apply(x)) + (x - P(x)) / step
        K = Linearisation(apply, P, J.has_transpose, problem.operator.is_bilinear)
        made_of = terms.size + jnp.where(now.error == 0, 0, jnp.abs(now.F))
        budget = jnp.where(
            is_stuck, _MOST_BUDGET, jnp.clip(setup.work * steps, _LEAST_BUDGET, _MOST_BUDGET)
        )
        real = jnp.where(error == 0, 0, jnp.sign(now.error) * error)
        scales = _sizes(problem, z, step * terms.size, floor)
        scales = jnp.where(_multipliers(problem, J.apply, z, setup.maximiser), jnp.inf, scales)
        found = distance_from(
            K, P(real), made_of, scales, problem.precision, jnp.where(is_open, budget, 0)
        )
        if problem.precision > eps(z):
            # The error that the measurement adds is then as large as the tolerance itself.
            found = found._replace(relative=found.relative / 3)
        # A derivative errs by up to the distance times the condition number.
        weighted = found.relative * jnp.maximum(found.condition / WELL_CONDITIONED, 1)
        weighted = jnp.where(is_stuck, found.relative, weighted)
        is_right = is_near(jnp.where(is_rounding, 0, weighted), found.relative, tolerance)

        # Along a singular direction any real error moves the solution without bound.
        def is_consistent() -> Flag:
            own = error + problem.precision / 2 * terms.size
            hidden = hidden_error(
                problem, z, own, P(jnp.asarray(irregular(z, 1))) != 0, landmarks(problem, z0)
            )
            return hidden <= MOST_HIDDEN * jnp.maximum(rtol, default_rtol(z.dtype))

        is_right &= unless(found.is_regular, jnp.array(True), is_consistent)
        is_easy = found.is_regular & (found.condition <= 10 * WELL_CONDITIONED)
        is_lost, search = jnp.array(False), evals(problem, 0, 0)
        if not problem.operator.has_constant_jacobian:  # An affine F cannot fade away.
            is_flat = (now.F == 0) & (terms.size == 0) & is_open
            is_lost, search = has_underflowed(problem, z, is_flat, start)
            is_right &= ~is_beside_a_wall(problem, z, now.F, error)
            search += evals(problem, 2, 0)
        more = evals(
            problem, J.cost(found.products, is_first=False) + jnp.int32(~found.is_regular), 1
        )
        return Verdict(is_right & ~is_lost, excess, is_lost, is_easy, cost + more + search)

    return by_entries if setup.is_game else unless(~(is_wanted & is_small), by_entries, in_full)


def _sizes(problem: FlatProblem, z: Vector, terms: Vector, floor: Scalar) -> Vector:
    """What each unknown's distance is compared with: itself, its row's terms, or its neighbours."""
    typical = jnp.minimum(norm(z) / z.size**0.5, largest_unknown(z, problem.is_dual, floor))
    own = jnp.maximum(problem.pooled_size(z), terms)
    return jnp.maximum(own, jnp.maximum(0.05 * typical, floor))


def _multipliers(problem: FlatProblem, J: Linear, z: Vector, maximiser: Mask | None) -> Mask | bool:
    """Those of constraints, or the unknowns of a maximiser whose loss is linear.

    They count only through their joint effect, which is in the entries' errors. Where constraints
    are nearly dependent, they can trade large amounts without moving the solution.
    """
    if maximiser is None:
        return False if problem.is_dual is None else problem.is_dual
    own = jnp.where(maximiser, J(jnp.where(maximiser, irregular(z, 1), 0)), 0)
    return maximiser & jnp.all(own == 0)


class EntryErrors(NamedTuple):
    error: Vector
    sizes: Vector  # what each entry's error is compared with
    terms: Terms
    cost: Evals


def _entries_at(
    problem: FlatProblem, at: Candidate, J: Linear, rtol: Scalar, step: Scalar, floor: Scalar
) -> EntryErrors:
    """Each entry's error, and what to compare it with. A solution at zero has the size `floor`."""
    z, precision, terms = at.value, eps(at.value), terms_at(problem, at.value, at.F, J)
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    sizes = terms.size + jnp.minimum(16 * precision / rtol, 4) * jnp.abs(at.F)
    cost = evals(problem, 0, 0)
    if not all(prox.is_entrywise for prox in problem.proxes):
        if not problem.operator.has_constant_jacobian:
            sizes += _rounding_of_prox(problem, at) / rtol
            cost += evals(problem, 1, 0)
        sizes, more = _pooled(problem, at, sizes, rtol, step)
        cost += more
    largest = jnp.maximum(largest_on_side(z, problem.is_dual), floor)
    error, more = _without_round_off(problem, at, terms, rtol * sizes, rtol * largest, step)
    return EntryErrors(error, sizes, terms, cost + more)


def _rounding_of_prox(problem: FlatProblem, at: Candidate) -> Vector:
    """How far F moves if entries that the prox ties together each round like the largest of them.

    That matters where F is steep in a small entry, as the logarithm of a probability is.
    """
    z = at.value
    rounding = eps(z) * jnp.sign(z) * jnp.sqrt(problem.pooled(z * z))
    change = finite_or_zero(jnp.abs(problem.F(z + rounding) - at.F))
    return jnp.maximum(change, problem.pooled(change))


def _pooled(
    problem: FlatProblem, at: Candidate, sizes: Vector, rtol: Scalar, step: Scalar
) -> tuple[Vector, Evals]:
    """A prox that ties entries together spreads their errors, except those that it clamps."""
    z, weights, cost = at.value, jnp.abs(at.value), evals(problem, 0, 0)
    is_inexact = not all(prox.has_quick_residual for prox in problem.proxes)
    if is_inexact:
        nudge = eps(z) ** 0.5 * irregular(z) * (jnp.abs(at.F) + sizes)
        moved = problem.prox(z + step * (at.error - at.F + nudge), step) != z
        weights, cost = jnp.where(moved, weights, 0), evals(problem, 0, 1)
    sizes = jnp.maximum(sizes, divide(problem.pooled(weights * sizes), problem.pooled(weights)))
    if is_inexact:
        # Here ξ is (v − z)/γ, which carries the prox's rounding. The cap keeps a tiny γ from
        # loosening the tolerance.
        rounding = 8 * eps(z) / rtol * jnp.sqrt(problem.pooled(z * z)) / step
        widened = jnp.where(sizes > 0, jnp.clip(rounding, sizes, 8 * sizes), rounding)
        sizes = jnp.where(problem.where(lambda prox: prox.has_quick_residual), sizes, widened)
    return sizes, cost


def _without_round_off(
    problem: FlatProblem,
    at: Candidate,
    terms: Terms,
    allowed: Vector,
    negligible: Vector,
    step: Scalar,
) -> tuple[Vector, Evals]:
    """Each entry's error, at the point or with its negligible entries at zero, if that is less.

    An equation such as z₁ = z₂ has no size of its own where both are zero. Round-off stands
    in their place, and the error is then as large as the terms, however small.
    """
    z, error = at.value, jnp.abs(at.error)
    is_negligible = jnp.abs(z) <= negligible

    def swept() -> tuple[Vector, Evals]:
        clean = jnp.where(is_negligible, 0, z)
        other = jnp.abs(problem.error(clean, problem.F(clean), at.error - at.F, step))
        # A small entry is no round-off if an equation with a constant term fails without it.
        is_needed = jnp.any(terms.has_offset & (other > error + allowed + 0.01 * terms.size))
        return jnp.where(is_needed, error, jnp.fmin(error, other)), evals(problem, 1, 0)

    may_help = jnp.any(is_negligible & (z != 0)) & jnp.any(error > allowed)
    return unless(~may_help, (error, evals(problem, 0, 0)), swept)
