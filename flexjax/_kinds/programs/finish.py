"""Newton's method on a guess of the active bounds, which makes the zeros exact (Ye 1992)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._flat.distance import evidence_from, size_of_zero
from ..._flat.point import Candidate
from ..._flat.underflow import vanished_by_rounding
from ..._linalg.base import Linear
from ..._linalg.precise import precise_residual
from ..._linalg.sensitivity import Flatness, System
from ..._linalg.sparse import Sparse, spread
from ..._success import Evidence, default_rtol
from ..._util.arrays import Count, Flag, Mask, Matrix, Scalar, Vector, all_finite, eps, norm
from .model import Model

Sides = Int[Array, " n"]  # −1 on the lower bound, 1 on the upper, 0 between them

_MOST_PASSES = 12
_LEFT_OVER = 1024  # roundings in one entry, which is what the default tolerance allows in float32
# The share of the default `rtol` that a precise residual may keep. In float32 it is four roundings,
# which leaves room for rounding the point itself.
_LEFT_IF_PRECISE = 1 / 8
_DWARFS = 256  # so many roundings move the solution by less than 1% at a condition number of 300


def sides_at(model: Model, z: Vector, F: Vector, rounding: Vector | float = 0.0) -> Sides:
    """The guess that a point suggests. It may lie beyond a bound.

    A constraint that holds to within `rounding` counts as active, as in `_flat.piece`.
    """
    x, force = model.swap(z, -F)
    near = jnp.where(model.is_dual, rounding, 0)
    is_priced, lower, upper = model.is_flipped & (force != 0), model.lower, model.upper
    is_low = jnp.where(is_priced, force < 0, x <= lower + jnp.where(model.is_flipped, near, 0))
    is_high = jnp.where(is_priced, force > 0, x >= upper - jnp.where(model.is_flipped, near, 0))
    lets_go = lambda bound, inward: ~model.is_flipped & (x == bound) & inward
    is_low &= ~lets_go(lower, force > -near)
    is_high &= ~lets_go(upper, force < 0)
    return as_sides(model, jnp.stack([is_low, is_high]))


def as_sides(model: Model, is_active: Array) -> Sides:
    is_low, is_high = is_active[0] & model.has_lower, is_active[1] & model.has_upper
    return jnp.where(model.is_fixed | is_low, -1, is_high.astype(jnp.int32))


def bearing(model: Model, at: Candidate, sides: Sides) -> Sides:
    """Where two bounds are equal, the derivative belongs to the one that bears the force."""
    force = model.swap(at.value, -at.F)[1]
    return jnp.where(model.is_fixed & (sides != 0), jnp.where(force > 0, 1, jnp.int32(-1)), sides)


def is_moving(model: Model, sides: Sides) -> Mask:
    return (sides != 0) == model.is_flipped


def _bound(model: Model, sides: Sides) -> Vector:
    return jnp.where(sides < 0, model.lower, jnp.where(sides > 0, model.upper, 0))


def snapped(model: Model, z: Vector, sides: Sides) -> Vector:
    return jnp.where(is_moving(model, sides), z, _bound(model, sides))


def equations(model: Model, z: Vector, sides: Sides) -> Vector:
    """F + ξ for the entries that move. The others stay where the guess puts them."""
    bound = _bound(model, sides)
    return jnp.where(is_moving(model, sides), model.F(z) + bound, z - bound)


def _solve_on(model: Model, z: Vector, J: Matrix | Sparse, sides: Sides, solve: Linear) -> Vector:
    """From a `snapped` z to where the moving entries' equations hold."""
    moves, xi = is_moving(model, sides), _bound(model, sides)
    offset = xi if model.affine is None else model.affine[0] + xi

    def one_pass(known: tuple[Vector, Scalar, Array]) -> tuple:
        z, before, passes_left = known
        error = precise_residual(J, z, offset) if model.is_affine else model.F(z) + xi
        change = jnp.where(moves, solve(jnp.where(moves, error, 0)), 0)
        size = norm(change)
        ahead = jnp.where(all_finite(change) & (size <= before), z - change, z)
        ahead = ahead if model.is_affine else _in_box(model, ahead)
        goes_on = (size < 0.7 * before) & jnp.any(jnp.abs(change) > 4 * eps(z) * jnp.abs(z))
        return ahead, size, jnp.where(goes_on, passes_left - 1, 0)

    start = z, jnp.full((), jnp.inf, z.dtype), jnp.int32(_MOST_PASSES)
    return lax.while_loop(lambda known: known[2] > 0, one_pass, start)[0]


def _in_box(model: Model, z: Vector) -> Vector:
    """A nonlinear F may be undefined outside."""
    return jnp.where(model.is_flipped | model.is_dual, z, jnp.clip(z, model.lower, model.upper))


def system_on(model: Model, J: Matrix | Sparse, moves: Mask, solve: Linear) -> System:
    own, is_known = lambda x: jnp.where(moves, x, 0), getattr(J, "product", None) is None
    apply = lambda x: own(precise_residual(J, x, 0 * x) if is_known else J @ x)
    maps = apply, (lambda b: own(solve(b))), (lambda x: spread(J, own(x)))
    return System(*maps, moves, model.problem.is_dual, is_precise=is_known)


class Finish(NamedTuple):
    candidate: Candidate
    evidence: Evidence
    flatness: Count
    is_slow: Flag  # whether the shift kept the factor from resolving some slope quickly
    guess: Sides  # the next one


def finish(
    model: Model, z: Vector, J: Matrix | Sparse, sides: Sides, solve: Linear, start: Vector
) -> Finish:
    """From a `snapped` z to the guess's own solution, and the evidence for that."""
    moves, xi, precision = is_moving(model, sides), _bound(model, sides), eps(z)
    reached, system = _solve_on(model, z, J, sides, solve), system_on(model, J, moves, solve)
    has_crossed = model.is_flipped & ~model.is_fixed & (reached * sides.astype(z.dtype) < 0)
    at = model.candidate(model.feasible(jnp.where(has_crossed, 0, reached)))
    crossed, F = reached - at.value, at.F
    if model.affine is not None:
        precise = precise_residual(J, at.value, model.affine[0] + jnp.where(moves, xi, 0))
        at = at._replace(error=jnp.where(moves & (at.error == at.F + xi), precise, at.error))
        F = jnp.where(moves, F, precise)
    # This is F at the guess's true solution, without the rounding of huge multipliers.
    F -= J @ system.solve(jnp.where(moves, at.error, 0)) if model.is_affine else -(J @ crossed)

    def origin() -> Candidate:
        found = model.candidate(model.feasible(jnp.zeros_like(z)))
        return found._replace(error=jnp.where(moves, jnp.nan_to_num(found.error), 0))

    terms, lent = model.terms(at), size_of_zero(model.problem, start)
    evidence, found = evidence_from(system, at, terms, lent, origin, is_exact=model.is_affine)

    # The factor measures moves only within the guess. So beyond rounding, no entry that the guess
    # holds may want to move, and none that it moves may want to pass its bound. The rounding of
    # multipliers that dwarf the unknowns is no excuse, since it could move those far.
    unknowns = jnp.max(jnp.abs(at.value) * jnp.where(model.is_dual, precision**0.5, 1))
    rounding = precision * jnp.minimum(evidence.terms, _DWARFS * jnp.maximum(unknowns, lent))
    wishes = jnp.where(moves, system.spread(crossed), jnp.abs(model.error(at.value, F)))
    is_unknown = jnp.any(wishes > rounding)
    is_unknown |= vanished_by_rounding(model.problem, at, terms, start)[0]
    # An error that the passes could not remove may lie along a slope that the factor misses.
    is_left = lambda share: jnp.any(jnp.abs(at.error) > share * evidence.terms)
    is_doubtful = found.flatness == Flatness.DOUBTFUL.value
    is_unknown |= is_doubtful & is_left(_LEFT_OVER * precision)
    if model.is_affine:
        # Any flat direction makes the factor rough. What it leaves in a small unknown would pass
        # for a speck, but a precise residual shows that the passes did not converge.
        is_flat = found.flatness != Flatness.REGULAR.value
        is_unknown |= is_flat & is_left(_LEFT_IF_PRECISE * default_rtol(z.dtype))
    evidence = evidence._replace(uncertainty=jnp.where(is_unknown, 1, 0) + evidence.uncertainty)

    # The next guess lets go of the bounds that pull the wrong way, and takes those that it broke.
    guess = sides_at(model, jnp.where(model.is_flipped, at.value, reached), F, rounding / 2)
    is_slow = is_doubtful | (found.passes > 2)
    is_let_go = model.is_flipped & moves & ~model.is_fixed & (crossed != 0)
    return Finish(at, evidence, found.flatness, is_slow, jnp.where(is_let_go, 0, guess))
