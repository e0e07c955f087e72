"""The active-set method's first tableau, and the inverse that its last one gives.

The rows G are those of A, after one row for each unknown if the unknowns have bounds. So they lie
in the order of the last entries of a program's flat vector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._jax.sums import times_transpose
from ...._linalg.base import AbstractInverse
from ...._linalg.dense import definite_inverse
from ...._util.arrays import Flag, Mask, Matrix, Vector, divide, eps, power_of_two


class Tableaux(NamedTuple):
    """Scaled so that the diagonals of P and of AP⁻¹Aᵀ are about one."""

    scaling: Vector
    inverse: Matrix  # of P; zero if that is singular
    rows: Matrix  # G
    tableau: Matrix  # GP⁻¹Gᵀ

    @property
    def is_definite(self) -> Flag:
        """Whether half of the inverse's digits are right."""
        return _is_within(self.inverse, eps(self.inverse) ** -0.5)


def tableaux_of(P: Matrix, A: Matrix, has_box: bool) -> Tableaux:
    own = _scaling_for(jnp.diagonal(P))
    inverse, rows = definite_inverse(own[:, None] * P * own[None]), A * own[None]
    inverse = jnp.where(_is_within(inverse, 1 / eps(P)), inverse, 0)
    rows = jnp.concatenate([np.eye(len(P), dtype=P.dtype), rows]) if has_box else rows
    tableau = times_transpose(times_transpose(rows, inverse), rows)
    scaling = jnp.where(
        np.arange(len(rows)) < len(rows) - len(A), 1, _scaling_for(jnp.diagonal(tableau))
    )
    every = jnp.concatenate([own, scaling[len(rows) - len(A) :]])
    return Tableaux(
        every, inverse, scaling[:, None] * rows, scaling[:, None] * tableau * scaling[None]
    )


def _is_within(inverse: Matrix, condition: float) -> Flag:
    """Where a definite matrix has a diagonal of at most 1, that of its inverse is at least 1."""
    return jnp.all((jnp.diagonal(inverse) > 0.5) & (jnp.diagonal(inverse) < condition))


def _scaling_for(curvature: Vector) -> Vector:
    is_usable = (curvature > 0) & (curvature < jnp.inf)
    return power_of_two(lax.rsqrt(jnp.where(is_usable, curvature, 1)))


def stiffened(P: Matrix, A: Matrix, is_equation: Mask) -> Matrix:
    """P plus the squares of the equations, which is definite if P is so on the set that they leave.

    Where the equations hold, that changes only their multipliers, and refinement mends those.
    `is_equation` marks the unknowns that are fixed, and then the rows.
    """
    is_fixed, is_equation, own = is_equation[: len(P)], is_equation[len(P) :], jnp.diagonal(P)
    lengths = A**2 @ divide(1, own)
    weights = jnp.where(
        is_equation, divide(1, jnp.where(lengths > 0, lengths, jnp.sum(A**2, 1))), 0
    )
    P = P + times_transpose(A.T * weights[None], A.T)
    own = jnp.diagonal(P)
    return P + jnp.diag(jnp.where(is_fixed, jnp.where(own > 0, own, 1), 0))


class LastTableau(AbstractInverse):
    """A rough inverse of the Jacobian of `BoundedModel.equations`.

    On the active rows the tableau has become the inverse of GP⁻¹Gᵀ, so no factor is needed.
    """

    inverse: Matrix
    rows: Matrix
    tableau: Matrix
    is_active: Mask

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        if transposed:
            return jax.linear_transpose(self.solve, b)(b)[0]
        n, first, active = len(self.inverse), len(b) - len(self.rows), self.is_active
        is_dual, is_held = np.arange(first, len(b)) >= n, jnp.pad(active, (first, 0))[:n]
        given = jnp.where(is_dual & ~active, b[first:], 0)
        rest = jnp.where(is_held, 0, b[:n]) - given @ self.rows
        misses = self.rows @ (self.inverse @ rest) + jnp.where(is_dual, b[first:], -b[first:])
        y = jnp.where(active, self.tableau @ jnp.where(active, misses, 0), 0)
        z = jnp.where(is_held, b[:n], self.inverse @ (rest - y @ self.rows))
        return jnp.concatenate([z, (y + given)[n - first :]])

    def slopes(self, signs: Vector) -> tuple[Vector, Matrix]:
        """For each inactive row, how fast z can lower its value on that side, in the norm of P.

        z may leave an active inequality, whose side is in `signs` too, but not an equation, whose
        sign is 0. A redundant row gets 0. The tableau's diagonal holds squares, which lose a slope
        below the root of the rounding, so we subtract the active rows from the row itself.
        The multiples of them that we subtract are the second result.
        """
        active, G, V = self.is_active, self.rows, self.inverse
        inner = jnp.where(active[:, None] & active[None], self.tableau, 0)
        shares = jnp.where(active[None], -self.tableau, 0)
        rest_after = lambda shares: G - times_transpose(shares, G.T)
        shares += times_transpose(times_transpose(times_transpose(rest_after(shares), V), G), inner)
        rest, weights = rest_after(shares), jnp.diagonal(V)
        may_leave = (signs[None] != 0) & (signs[:, None] * shares * signs[None] >= 0)
        squares = jnp.sum(times_transpose(rest, V) * rest, axis=1)
        squares += jnp.where(may_leave, shares**2, 0) @ divide(1, jnp.diagonal(inner))
        terms = G**2 @ weights
        is_spanned = squares <= 4 * eps(G) ** 2 * (terms + shares**2 @ terms)
        return jnp.sqrt(jnp.where(is_spanned, 0, squares)), shares
