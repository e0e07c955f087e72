"""The point that the active-set method's last tableau gives, and the evidence for it."""

import jax.numpy as jnp

from ...._flat.candidate import Candidate
from ...._flat.distance import largest_unknown, scale_floor, sizes_of
from ...._jax.branches import unless
from ...._linalg.rank import System, responses
from ...._linalg.refinement import refined
from ...._linalg.sparse import spread
from ...._success import Evidence
from ...._util.arrays import (
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    finite_or_zero,
    greatest,
    irregular,
    power_of_two,
)
from ..bounds import Active, BoundedModel
from ..dependence import near_dependence
from .tableaux import LastTableau


def solved(model: BoundedModel, factor: LastTableau, active: Active, b: Vector) -> Vector:
    """The tableau is rough, so its answer is refined against the program. NaN if that fails."""
    moves, J = model.is_moving(active), model.linearise(b)[1]
    size = power_of_two(jnp.max(jnp.abs(b)))
    apply = lambda x: jnp.where(moves, J @ x, x)
    return size * refined(apply, factor.solve, divide(b, size), jnp.int32(0), model.is_dual)


def judged(
    model: BoundedModel, factor: LastTableau, active: Active, near: Vector, start: Vector
) -> tuple[Candidate, Evidence, Vector, Vector]:
    """The feasible point on this active set, and the evidence that it is the solution.

    Also that point before it was clipped, and how far round-off can move each of its entries.
    """
    reached = near + solved(model, factor, active, -model.equations(near, model.F(near), active))
    has_settled = all_finite(reached) & (factor.inverse[0, 0] > 0)
    reached = model.snapped(jnp.where(has_settled, reached, 0), active)
    has_crossed = model.is_dual & ~model.is_fixed & (reached * active.astype(start.dtype) < 0)
    at = model.candidate(model.projected(jnp.where(has_crossed, 0, reached)))
    moves, J = model.is_moving(active), model.linearise(start)[1]
    own = lambda x: jnp.where(moves, x, 0)
    system = System(J.__matmul__, factor.solve, lambda x: spread(J, own(x)), moves)

    assert model.affine is not None
    z, size, total = at.value, spread(J, at.value), finite_or_zero(at.F - model.affine[0])
    terms = jnp.hypot(jnp.hypot(size, total), at.F)
    step, noise = responses(system, at.error, terms)
    multipliers, n = jnp.where(model.is_dual, reached, -at.F), len(factor.inverse)
    hidden = _hidden_move(model, factor, active, reached[:n], multipliers)
    hidden = jnp.pad(hidden * jnp.sqrt(jnp.diagonal(factor.inverse)), (0, z.size - n))

    largest = largest_unknown(z, model.is_dual, scale_floor(model.problem, start))
    sizes = sizes_of(z, system, terms, largest, jnp.abs(total - at.error) > 0.1 * size)
    # Multipliers count only through their joint effect, which is in the entries' errors.
    # Those of nearly parallel rows can trade large amounts without moving the solution.
    worst = lambda x: greatest(jnp.where(moves & ~model.is_dual & (x != 0), x / sizes, 0))
    distance, rounding = worst(jnp.maximum(jnp.abs(step), hidden)), worst(noise)
    # The samples are a whole rounding of every term, and a sum loses about half of that.
    uncertainty = jnp.where(has_settled, jnp.maximum(distance, 0.5 * rounding), jnp.inf)
    # An entry that has cancelled to zero keeps the rounding of the numbers that it came from.
    round_off = jnp.minimum(noise + eps(z) ** 2 * largest, eps(z) * largest)
    terms += system.spread(round_off) / eps(z)
    distance = jnp.where(distance <= 2 * rounding, 0, distance)
    return at, Evidence(at.error, terms, distance, uncertainty), reached, noise


def _hidden_move(
    model: BoundedModel, factor: LastTableau, active: Active, z: Vector, multipliers: Vector
) -> Scalar:
    """How far the solution can be from that of this active set, in the norm of P.

    An active row may pull the wrong way. An inactive one may be violated, or so nearly met that
    rounding leaves it open; the more nearly the active rows span it, the further it then moves z.
    Rows that are nearly dependent but not redundant are beyond this method, and give infinity.
    """
    G, first = factor.rows, len(active) - len(factor.rows)
    lower, upper, multipliers = model.lower[first:], model.upper[first:], multipliers[first:]
    values, is_equation = G @ z, lower == upper
    nearer_bound = jnp.where(upper + lower < 2 * values, 1, -1)
    signs = jnp.where(factor.is_active, active[first:], nearer_bound)
    signs = jnp.where(is_equation, 0, signs).astype(z.dtype)
    lengths = jnp.sqrt(G**2 @ jnp.diagonal(factor.inverse))
    pulled = jnp.max(jnp.where(factor.is_active, jnp.maximum(-signs * multipliers, 0) * lengths, 0))
    # A row's value holds its own rounding, and that of any active row which it nearly repeats.
    doubts = jnp.maximum(lower - values, values - upper) + 2 * eps(z) * (jnp.abs(G) @ jnp.abs(z))
    is_open = ~factor.is_active & ((doubts > 0) | is_equation)

    def by_open_rows() -> Scalar:
        slopes, shares = factor.slopes(signs)
        # An equation that is left out must be redundant, or the derivative would not keep it.
        moves = jnp.where(is_equation, jnp.inf, doubts / slopes)
        move = jnp.maximum(pulled, jnp.max(jnp.where(is_open & (slopes != 0), moves, 0)))
        # That move can run into more rows, which may be nearly dependent on the others.
        is_reached = is_open | (~factor.is_active & (doubts + move * lengths > 0))
        weights = jnp.where(is_reached, nearer_bound * jnp.abs(irregular(slopes)), 0)
        is_hidden = near_dependence(G, weights - weights @ shares, eps(G)) > 0
        return jnp.where(jnp.any(is_hidden), jnp.inf, move)

    return unless(~jnp.any(is_open), pulled, by_open_rows)
