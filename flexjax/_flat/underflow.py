"""Tell an F that is zero from one that has only become too small to represent.

exp(z) has no root, but below z = −104 it reads zero in float32, just as relu(z) does below its
root. The two differ at the edge of that flat stretch: relu grows steadily from zero, while exp
jumps from zero to the least number that the precision has.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import Flag, Scalar, Vector, divide, eps, repeat
from .point import Candidate, Evals, evals
from .probing import Terms
from .problem import FlatProblem

_HALVINGS = 16
_STEP_BACK = 64  # widths of the last interval


def vanished_by_rounding(
    problem: FlatProblem, at: Candidate, terms: Terms, start: Vector
) -> tuple[Flag, Evals]:
    """Whether an entry of F that is flat and zero at the point got there by underflow."""
    innocent = jnp.array(False), evals(problem, 0, 0)
    if terms.is_affine:  # an affine F cannot fade away
        return innocent
    z, way_back = at.value, start - at.value
    is_flat = (at.F == 0) & (terms.size == 0) & (z != 0)

    def search() -> tuple[Flag, Evals]:
        """Bisect the way back to the start for the edge, then look a little beyond it."""
        # A shorter step back could round away against z.
        least = divide(eps(z) * jnp.max(jnp.abs(z)), jnp.max(jnp.abs(way_back)))

        def look(k: Array, known: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            flat, live, at_edge, _ = known
            is_last = jnp.equal(k, _HALVINGS)
            beyond = live + _STEP_BACK * jnp.maximum(live - flat, least)
            t = jnp.where(is_last, beyond, (flat + live) / 2)
            F = problem.over_units(problem.F(z + t * way_back))
            size = jnp.max(jnp.where(is_flat, jnp.abs(F), 0))
            is_live = (size > 0) & ~is_last
            at_edge = jnp.where(is_live, size, at_edge)
            return jnp.where(is_live, flat, t), jnp.where(is_live, t, live), at_edge, size

        zero = jnp.zeros((), z.dtype)
        _, _, at_edge, beyond = repeat(_HALVINGS + 1, look, (zero, zero + 1, zero, zero))
        jumps = (beyond < 8 * at_edge) | (at_edge < float(jnp.finfo(z.dtype).tiny) ** 0.8)
        return (at_edge > 0) & jumps, evals(problem, _HALVINGS + 1, 0)

    return lax.cond(jnp.any(is_flat) & jnp.any(way_back != 0), search, lambda: innocent)
