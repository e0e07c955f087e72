"""The evidence for a point of a problem about which nothing is known but F and the prox."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._flat.distance import swamped
from ..._flat.piece import origin_of
from ..._flat.point import Candidate, Evals, evals
from ..._flat.probing import Terms, terms_at
from ..._flat.problem import FlatProblem
from ..._schedule.sums import norms
from ..._success import Evidence
from ..._util.arrays import Scalar, Vector, divide, eps, irregular, largest_on_side


class Entries(NamedTuple):
    evidence: Evidence  # with no distance yet
    terms: Terms
    cost: Evals


def entries_at(
    problem: FlatProblem, at: Candidate, rtol: Scalar, step: Scalar, lent: Scalar
) -> Entries:
    """Each entry's error, and what to compare it with. `lent` is the size of a solution at zero."""
    z, precision, terms = at.value, eps(at.value), terms_at(problem, at.value, at.F)
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    sizes = terms.size + jnp.minimum(16 * precision / rtol, 4) * jnp.abs(at.F)
    cost = evals(problem, terms.cost, 0)
    if not all(prox.is_entrywise for prox in problem.proxes):
        sizes, more = _pooled(problem, at, sizes, rtol, step)
        cost += more
    largest = jnp.maximum(largest_on_side(z, problem.is_dual), lent)
    error, more = _without_dust(problem, at, terms, rtol * sizes, rtol * largest, step)
    return Entries(Evidence(error, sizes), terms, cost + more)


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


def _without_dust(
    problem: FlatProblem, at: Candidate, terms: Terms, allowed: Vector, dust: Vector, step: Scalar
) -> tuple[Vector, Evals]:
    """Each entry's error, at the point or with its negligible entries at zero, if that is less.

    An equation such as z₁ = z₂ has no size of its own where both are zero. Rounding leaves
    specks in their place, and the error is then as large as the terms, however small.
    """
    z, error = at.value, jnp.abs(at.error)
    is_dust = jnp.abs(z) <= dust

    def swept() -> tuple[Vector, Evals]:
        clean = jnp.where(is_dust, 0, z)
        other = jnp.abs(problem.error(clean, problem.F(clean), at.error - at.F, step))
        # What an equation with data of its own depends on is small, but it is no speck.
        is_needed = jnp.any(terms.has_offset & (other > error + allowed + 0.01 * terms.size))
        return jnp.where(is_needed, error, jnp.fmin(error, other)), evals(problem, 1, 0)

    may_help = jnp.any(is_dust & (z != 0)) & jnp.any(error > allowed)
    return lax.cond(may_help, swept, lambda: (error, evals(problem, 0, 0)))


def distance_by_history(
    problem: FlatProblem, at: Candidate, terms: Terms, moved: Scalar, step: Scalar, lent: Scalar
) -> tuple[Scalar, Scalar, Evals]:
    """The distance and the uncertainty without a factor, and their cost.

    `moved` is how far the iterates would go for this residual, as they did for the last one.
    """
    is_free = (at.error != 0) | (jnp.abs(at.F) <= eps(step) ** 0.5 * terms.size)
    free = is_free.astype(step.dtype)
    size, spread, total = norms(at.value, free * terms.size, free * terms.total)
    # If the terms cancel, z itself may be a flat direction along which the iterates ran off.
    hidden, cost = lax.cond(
        total < 0.01 * spread,
        lambda: (swamped(at, terms, origin_of(problem, at, step), free), evals(problem, 1, 1)),
        lambda: (jnp.zeros_like(size), evals(problem, 0, 0)),
    )
    return jnp.where(moved == 0, 0, moved / jnp.maximum(size, lent)), hidden, cost
