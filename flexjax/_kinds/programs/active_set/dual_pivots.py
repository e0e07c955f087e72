"""The dual active-set method of Goldfarb and Idnani (1983), as pivots on one tableau.

We minimise ½zᵀPz + qᵀz subject to lower ≤ Gz ≤ upper, for a positive definite P. Each row of G is a
constraint. Multipliers y give the minimiser z = z₀ − P⁻¹Gᵀy, with z₀ = −P⁻¹q, so the constraints'
values are Gz = Gz₀ − GP⁻¹Gᵀy. The initial tableau is GP⁻¹Gᵀ. A pivot on a constraint's diagonal
entry exchanges its value for its multiplier, and so adds it to the active set or drops it.

Each iteration raises the multiplier of the most violated constraint, until that is satisfied or
another multiplier reaches zero. The dual objective always rises, so the method cannot cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._jax.branches import unless
from ...._jax.sums import sums
from ...._linalg.tableau import Pivot, one_hot, only_if, pivot_at, pivot_while
from ...._util.arrays import Count, Matrix, Scalar, Vector, eps, select, take
from ..bounds import Active


class PivotState(NamedTuple):
    diagonal: Vector  # of the tableau
    basic_values: Vector  # the value of an inactive constraint, and the multiplier of an active one
    magnitudes: Vector  # the sum of the magnitudes added into each value, which bounds its rounding
    active: Active  # −1 on the lower bound, 1 on the upper, and 0 if inactive
    entering: Count  # the constraint that is being added, or −1 if none is
    multiplier: Scalar  # its multiplier so far
    infeasible_side: Count  # the bound that it violates, if no pivot can add it; else 0
    pivot_count: Count
    pivots_left: Count  # one more than may still be taken, so that 0 can mean finished


def initial_state(tableau: Matrix, rows: Matrix, z: Vector, max_pivots: int) -> PivotState:
    """The state at the unconstrained minimiser z."""
    zero, none = jnp.int32(0), jnp.zeros(len(tableau), jnp.int32)
    start = jnp.diagonal(tableau), rows @ z, jnp.abs(rows) @ jnp.abs(z), none, zero - 1, 0 * z[0]
    return PivotState(*start, zero, pivot_count=zero, pivots_left=zero + max_pivots + 1)


def refreshed(
    state: PivotState, rows: Matrix, z: Vector, multipliers: Vector, max_pivots: int
) -> PivotState:
    """Restart from the refined solution z, which is free of the errors that pivoting has added."""
    return state._replace(
        basic_values=jnp.where(state.active != 0, multipliers, rows @ z),
        magnitudes=jnp.abs(rows) @ jnp.abs(z),
        entering=jnp.int32(-1),
        multiplier=0 * state.multiplier,
        infeasible_side=jnp.int32(0),
        pivots_left=max_pivots + 1 - state.pivot_count,
    )


def pivot_to_optimum(
    tableau: Matrix, start: PivotState, initial_diagonal: Vector, lower: Vector, upper: Vector
) -> tuple[Matrix, PivotState]:
    is_equation = lower == upper
    # Below this relative tolerance, a violation counts as zero, and a diagonal entry means that its
    # constraint depends linearly on the active ones. In float32, 1024ε would be too loose.
    rtol = (8 if tableau.dtype == jnp.float32 else 1024) * eps(tableau)
    least_diagonal = rtol * initial_diagonal
    weights = lax.rsqrt(jnp.where(initial_diagonal > 0, initial_diagonal, 1))

    def choose(tableau: Matrix, state: PivotState) -> tuple[Pivot, PivotState]:
        values, active, diagonal = state.basic_values, state.active, state.diagonal
        is_active, is_independent = active != 0, diagonal > least_diagonal
        violation = jnp.maximum(lower - values, values - upper) - rtol * state.magnitudes
        # Equations enter first, even if they hold already, since implicit differentiation needs
        # them in the active set. Taking the most independent one keeps the rounding errors small.
        of_equations = (1 + diagonal * weights**2) * float(jnp.finfo(tableau.dtype).max) / 4
        priorities = jnp.where(is_equation & is_independent, of_equations, violation * weights)
        priorities = jnp.where(is_active, 0, priorities)
        j = jnp.where(state.entering >= 0, state.entering, lax.argmax(priorities, 0, jnp.int32))
        by_row = jnp.stack([values, lower, upper, diagonal, initial_diagonal, priorities], axis=1)
        value, low, high, element, initial_element, priority = take(by_row, j)
        side = jnp.where(value > high, 1, jnp.int32(-1))
        sign = side.astype(tableau.dtype)
        direction = -sign * take(tableau, j, 1)  # of the basic values, as j's multiplier grows
        # The entering row is partly a combination of the active rows, so their rounding errors
        # reach its diagonal element and its value through the coefficients of that combination.
        coefficients = jnp.where(is_active, jnp.abs(direction), 0)
        element_error, value_error = sums(
            coefficients**2 * initial_diagonal, coefficients * state.magnitudes
        )
        least_element = rtol * (initial_element + element_error)
        is_violated = (priority > 0) & (priority * jnp.sqrt(initial_element) >= rtol * value_error)
        must_enter, can_enter = is_violated | (state.entering >= 0), element > least_element

        full_step = jnp.where(can_enter, sign * (value - jnp.where(side > 0, high, low)), jnp.inf)
        full_step /= jnp.maximum(element, least_element)
        # A dependent row can replace only an active row whose coefficient exceeds rounding error.
        is_significant = can_enter | (direction**2 > least_element * diagonal)
        can_block = ~is_equation & (active.astype(values.dtype) * direction < 0) & is_significant
        ratios = jnp.where(can_block, jnp.maximum(-values / direction, 0), jnp.inf)
        is_blocked, length = jnp.min(ratios) < full_step, jnp.minimum(jnp.min(ratios), full_step)
        k = jnp.where(is_blocked, lax.argmin(ratios, 0, jnp.int32), j)

        goes_on = must_enter & (length < jnp.inf) & (state.pivots_left > 1)
        is_infeasible = must_enter & ~goes_on & (state.pivots_left > 1)
        length = jnp.where(goes_on, length, 0)
        pivot = only_if(goes_on, pivot_at(tableau, take(tableau, k, 1), k, k))
        is_k, multiplier = one_hot(values, pivot.i), state.multiplier + sign * length
        exchanged = jnp.where(is_active, jnp.where(active > 0, upper, lower), multiplier)
        return pivot, PivotState(
            diagonal=jnp.where(is_k, pivot.row, diagonal - pivot.column * pivot.row),
            basic_values=jnp.where(is_k, exchanged, values + length * direction),
            magnitudes=state.magnitudes + jnp.where(is_active, 0, length * jnp.abs(direction)),
            active=jnp.where(is_k, jnp.where(is_active, 0, side), active),
            entering=jnp.where(is_blocked | ~goes_on, j, -1),
            multiplier=jnp.where(is_blocked, multiplier, 0),
            infeasible_side=jnp.where(is_infeasible, side, state.infeasible_side),
            pivot_count=state.pivot_count + goes_on.astype(jnp.int32),
            pivots_left=jnp.where(goes_on, state.pivots_left - 1, 0),
        )

    return pivot_while(choose, tableau, start)


def with_dependent_rows(
    tableau: Matrix, final: PivotState, initial_diagonal: Vector, at_bound: Active
) -> tuple[Matrix, Active]:
    """The tableau and the active set for the derivative.

    A weakly active constraint is at its bound, with a zero multiplier. Omitting those gives a
    one-sided derivative, unless they depend linearly on each other, as an equation written as two
    inequalities does. Then the linearised solution would be infeasible for either sign of the
    perturbation, so we add them to the active set.
    """

    def independence(diagonal: Vector, active: Active) -> Vector:
        """Of each weakly active row, the squared fraction outside the span of the active rows."""
        is_independent = diagonal > eps(diagonal) ** 0.5 * initial_diagonal
        is_candidate = (active == 0) & (at_bound != 0) & is_independent
        return jnp.where(is_candidate, diagonal / initial_diagonal, 0)

    def choose(tableau: Matrix, active: Active) -> tuple[Pivot, Active]:
        fractions = independence(jnp.diagonal(tableau), active)
        k = lax.argmax(fractions, 0, jnp.int32)
        pivot = only_if(take(fractions, k) > 0, pivot_at(tableau, take(tableau, k, 1), k, k))
        return pivot, jnp.where(one_hot(active, pivot.i), at_bound, active)

    def enlarged() -> tuple[Matrix, Active]:
        """A candidate that did not enter depends on the others. Only then do we keep the result."""
        new = pivot_while(choose, tableau, final.active)
        return select(jnp.any(was_candidate & (new[1] == 0)), new, (tableau, final.active))

    was_candidate = independence(final.diagonal, final.active) > 0
    return unless(jnp.sum(was_candidate) < 2, value=(tableau, final.active), replace=enlarged)
