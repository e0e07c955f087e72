"""Tell an F that is zero from one that has only become too small to represent.

exp(z) has no root, but below z = −104 it reads zero in float32, just as relu(z) does below its
root. The two differ at the edge of that flat stretch: relu grows steadily from zero, while exp
jumps from zero to the least number that the precision has.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._util.arrays import Count, Flag, Mask, Scalar, Vector, divide, eps, select
from .candidate import Evals, evals
from .problem import FlatProblem

# The edge is found to this share of its distance from the start. Nearer to it, a power of relu
# would underflow too.
_RESOLUTION = 2.0**-16
_MOST_HALVINGS = 200
_MOST_EDGES = 8  # Each entry of F can have its own, and a large hinge loss has thousands.
_STEP_BACK = 64  # widths of the last interval; over these, steady growth is more than eightfold


class _Interval(NamedTuple):
    """In shares of the way from the start. Measured from z, they would round away near the edge."""

    live: Scalar
    flat: Scalar
    at_live: Vector  # the size of F there, or zero if no point was live yet
    at_last: Vector  # and at the last point that was looked at
    is_wide: Flag
    looks: Count


class _UnderflowSearch(NamedTuple):
    rows: Mask  # those whose edge has not been seen yet
    has_jumped: Flag
    edges: Count
    f_evals: Count


def has_underflowed(
    problem: FlatProblem, z: Vector, is_flat: Mask, start: Vector
) -> tuple[Flag, Evals]:
    """Whether an entry of F that `is_flat` and zero at z got there by underflow."""
    way = z - start

    def next_edge(last: _UnderflowSearch) -> _UnderflowSearch:
        """Bisect for the edge nearest to z, then look a little before it."""

        # A shorter step would round away against the start.
        least = divide(eps(z) * jnp.max(jnp.abs(start)), jnp.max(jnp.abs(way)))

        def look(edge: _Interval) -> _Interval:
            """At the middle, or before the edge once that is found. F is compiled only once."""
            width = edge.flat - edge.live
            is_wide = width > jnp.maximum(_RESOLUTION * edge.flat, least)
            is_wide &= edge.looks < _MOST_HALVINGS
            back = edge.live - _STEP_BACK * jnp.maximum(width, least)
            share = jnp.where(is_wide, (edge.live + edge.flat) / 2, back)
            F = problem.over_scaling(problem.F(start + share * way))
            sizes = jnp.where(last.rows, jnp.abs(F), 0)
            live, flat = edge._replace(live=share, at_live=sizes), edge._replace(flat=share)
            edge = select(is_wide, select(jnp.any(sizes > 0), live, flat), edge)
            return edge._replace(at_last=sizes, is_wide=is_wide, looks=edge.looks + 1)

        zero, zeros = jnp.zeros((), z.dtype), jnp.zeros_like(z)
        whole = _Interval(zero, zero + 1, zeros, zeros, jnp.array(True), jnp.int32(0))
        edge = lax.while_loop(lambda edge: edge.is_wide, look, whole)
        # Near the least number of the precision, even a steep rise is no evidence of a root.
        is_tiny = edge.at_live < float(jnp.finfo(z.dtype).tiny) ** 0.8
        is_live = edge.at_live > 0
        return _UnderflowSearch(
            rows=last.rows & ~is_live & jnp.any(is_live),
            has_jumped=jnp.any(is_live & ((edge.at_last < 8 * edge.at_live) | is_tiny)),
            edges=last.edges + 1,
            f_evals=last.f_evals + edge.looks,
        )

    goes_on = lambda last: jnp.any(last.rows) & ~last.has_jumped & (last.edges < _MOST_EDGES)
    # An unknown at exactly zero has not run off, though a power such as z⁹ underflows around it.
    rows = is_flat & (z != 0) & jnp.any(way != 0)
    end = lax.while_loop(
        goes_on, next_edge, _UnderflowSearch(rows, jnp.array(False), *[jnp.int32(0)] * 2)
    )
    return end.has_jumped, evals(problem, end.f_evals, 0)
