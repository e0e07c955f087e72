"""The dual active-set method of Goldfarb and Idnani (1983), as pivots on one tableau.

For a definite P, the multipliers y of the rows G give the minimiser z = −P⁻¹(q + Gᵀy). The rows'
values are then Gz = Gz₀ − GP⁻¹Gᵀy, which is the tableau. A pivot on the diagonal entry of a row
exchanges its value for its multiplier, and so makes the row active or lets it go.

Each round raises the multiplier of the most violated row, until that row is met or another
multiplier reaches zero. The dual objective rises in every round, so the method cannot cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._flat.bounds import Active
from ..._linalg.tableau import Pivot, marks, only_if, pivot_at, pivot_while
from ..._schedule.branches import unless
from ..._schedule.sums import sums
from ..._util.arrays import Count, Matrix, Scalar, Vector, eps, select, take


class Pivots(NamedTuple):
    diagonal: Vector  # of the tableau
    basics: Vector  # the value of an inactive row, and the multiplier of an active one
    sizes: Vector  # of the numbers that each value has come from
    active: Active
    row: Count  # the one that is being brought in; −1 between two
    multiplier: Scalar  # its multiplier so far
    stuck_side: Count  # on which that row is violated, if no pivot can bring it in; else 0
    taken: Count
    pivots_left: Count


def first_pivots(tableau: Matrix, rows: Matrix, z: Vector, most: int) -> Pivots:
    """At the unconstrained minimiser z, with at `most` so many pivots to take."""
    zero, none = jnp.int32(0), jnp.zeros(len(tableau), jnp.int32)
    start = jnp.diagonal(tableau), rows @ z, jnp.abs(rows) @ jnp.abs(z), none, zero - 1, 0 * z[0]
    return Pivots(*start, stuck_side=zero, taken=zero, pivots_left=zero + most + 1)


def refreshed(last: Pivots, rows: Matrix, z: Vector, multipliers: Vector, most: int) -> Pivots:
    """From the refined solution on the last active set, which has shed the pivots' rounding."""
    return last._replace(
        basics=jnp.where(last.active != 0, multipliers, rows @ z),
        sizes=jnp.abs(rows) @ jnp.abs(z),
        row=jnp.int32(-1),
        multiplier=0 * last.multiplier,
        stuck_side=jnp.int32(0),
        pivots_left=most + 1 - last.taken,
    )


def pivot_to_optimum(
    tableau: Matrix, start: Pivots, first: Vector, lower: Vector, upper: Vector
) -> tuple[Matrix, Pivots]:
    """`first` is the diagonal of the first tableau."""
    is_equation = lower == upper
    # Within this share of the numbers that they have come from, a violation is none, and a diagonal
    # entry says that the active rows span its row. Float32 has no roundings to spare.
    margin = (8 if tableau.dtype == jnp.float32 else 1024) * eps(tableau)
    floors, weights = margin * first, lax.rsqrt(jnp.where(first > 0, first, 1))

    def choose(tableau: Matrix, last: Pivots) -> tuple[Pivot, Pivots]:
        basics, active = last.basics, last.active
        is_active, is_free = active != 0, last.diagonal > floors
        beyond = jnp.maximum(lower - basics, basics - upper) - margin * last.sizes
        # Equations come first, even those that hold already, since the derivative must keep them.
        # Taking the one that the others span least keeps the tableau's rounding small.
        ahead = (1 + last.diagonal * weights**2) * float(jnp.finfo(tableau.dtype).max) / 4
        urgency = jnp.where(is_active, 0, jnp.where(is_equation & is_free, ahead, beyond * weights))
        j = jnp.where(last.row >= 0, last.row, lax.argmax(urgency, 0, jnp.int32))
        own = jnp.stack([basics, lower, upper, last.diagonal, first, urgency], axis=1)
        value, low, high, slope, own_first, need = take(own, j)
        side = jnp.where(value > high, 1, jnp.int32(-1))
        sign = side.astype(tableau.dtype)
        moves = -sign * take(tableau, j, 1)  # of the basics, as the row's multiplier grows
        # The row inherits the rounding of the active rows that have a share in it.
        shares = jnp.where(is_active, jnp.abs(moves), 0)
        inherited, noise = sums(shares**2 * first, shares * last.sizes)
        floor = margin * (own_first + inherited)
        is_violated = (need > 0) & (need * jnp.sqrt(own_first) >= margin * noise)
        is_needed = is_violated | (last.row >= 0)

        full = jnp.where(slope > floor, sign * (value - jnp.where(side > 0, high, low)), jnp.inf)
        full /= jnp.maximum(slope, floor)
        # A row that is spanned can only replace one that has a real share in it.
        is_real = (slope > floor) | (moves**2 > floor * last.diagonal)
        falls = ~is_equation & (active.astype(moves.dtype) * moves < 0) & is_real
        ratios = jnp.where(falls, jnp.maximum(-basics / moves, 0), jnp.inf)
        is_blocked, length = jnp.min(ratios) < full, jnp.minimum(jnp.min(ratios), full)
        k = jnp.where(is_blocked, lax.argmin(ratios, 0, jnp.int32), j)

        goes_on = is_needed & (length < jnp.inf) & (last.pivots_left > 1)
        length = jnp.where(goes_on, length, 0)
        pivot = only_if(goes_on, pivot_at(tableau, take(tableau, k, 1), k, k))
        is_k, multiplier = marks(basics, pivot.i), last.multiplier + sign * length
        exchanged = jnp.where(is_active, jnp.where(active > 0, upper, lower), multiplier)
        return pivot, Pivots(
            diagonal=jnp.where(is_k, pivot.row, last.diagonal - pivot.column * pivot.row),
            basics=jnp.where(is_k, exchanged, basics + length * moves),
            sizes=last.sizes + jnp.where(is_active, 0, length * jnp.abs(moves)),
            active=jnp.where(is_k, jnp.where(is_active, 0, side), active),
            row=jnp.where(is_blocked | ~goes_on, j, -1),
            multiplier=jnp.where(is_blocked, multiplier, 0),
            stuck_side=jnp.where(
                is_needed & ~goes_on & (last.pivots_left > 1), side, last.stuck_side
            ),
            taken=last.taken + goes_on.astype(jnp.int32),
            pivots_left=jnp.where(goes_on, last.pivots_left - 1, 0),
        )

    return pivot_while(choose, tableau, start)


def with_dependent_rows(
    tableau: Matrix, end: Pivots, first: Vector, met: Active
) -> tuple[Matrix, Active]:
    """The tableau and the active set for the derivative. `met` marks the rows on a bound.

    Leaving out independent rows whose multipliers are zero gives a one-sided derivative. But such
    rows may oppose each other, as an equation written as two inequalities does. Leaving those out
    would leave the feasible set whichever way the data move, so we bring them in.
    """

    def freedom(diagonal: Vector, active: Active) -> Vector:
        """For each row to bring in, the squared share of it that the active rows do not span."""
        is_open = (active == 0) & (met != 0) & (diagonal > eps(first) ** 0.5 * first)
        return jnp.where(is_open, diagonal / first, 0)

    def choose(tableau: Matrix, active: Active) -> tuple[Pivot, Active]:
        shares = freedom(jnp.diagonal(tableau), active)
        k = lax.argmax(shares, 0, jnp.int32)
        pivot = only_if(take(shares, k) > 0, pivot_at(tableau, take(tableau, k, 1), k, k))
        return pivot, jnp.where(marks(active, pivot.i), met, active)

    def brought_in() -> tuple[Matrix, Active]:
        new = pivot_while(choose, tableau, end.active)
        return select(jnp.any(was_open & (new[1] == 0)), new, (tableau, end.active))

    was_open = freedom(end.diagonal, end.active) > 0
    return unless(jnp.sum(was_open) < 2, (tableau, end.active), brought_in)
