"""The order of the interior-point method's steps. Each takes one Jacobian and one factorisation.

It centres a start, follows the path, and tries to finish on the active bounds whenever the path
has come much closer. A finish that fails costs only its step, since the path's iterate is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._flat.point import Candidate
from .._linalg.sparse import Sparse, regularisation, shifted_inverse
from .._util.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    irregular,
    largest_on_side,
    norm,
    repeat,
    select,
)
from . import finish, path
from .model import Model

_CENTRE, _FOLLOW, _FINISH = range(3)
_SPRING = 1e-4  # that holds an entry without bounds, while centring
_GUESSES = 3  # in a row, each from the point that the last one led to
_PATIENCE = 25  # steps in which the path must make headway

Count = Int[Array, ""]
Solve = Callable[[Vector], Vector]


class Found(NamedTuple):
    candidate: Candidate
    miss: Scalar  # the largest error of an entry, relative to its terms
    distance: Scalar  # how far that error, and rounding, can move the point


class Origin(NamedTuple):
    """Sizes at the start of the path. The gap is zero until there is one."""

    gap: Scalar
    reach: Scalar  # the largest entry of z or of the forces


class Search(NamedTuple):
    phase: Count
    iterate: path.Iterate
    origin: Origin
    left: Scalar  # the share of the first residual that the steps have left
    progress: Scalar  # that or the share of the first gap: the least so far
    idle: Count  # steps since then
    target: Scalar  # the relative gap at which to try a finish
    shift: Scalar  # added to the Jacobian's diagonal
    sides: finish.Sides
    trial: Vector  # where the next finish starts
    guesses_left: Count
    best: Found

    @property
    def is_settled(self) -> Flag:
        return self.best.miss <= max(16 * eps(self.shift), 1e-11)

    @property
    def is_over(self) -> Flag:
        return self.is_settled | (self.idle >= _PATIENCE) | jnp.isnan(self.progress)


def least_shift(like: Array) -> float:
    """Without pivoting, rounding errors grow like its inverse."""
    return eps(like) ** 0.8


def begin(model: Model, z: Vector) -> Search:
    """A start other than zero may be an earlier answer, so its active bounds are tried first."""
    is_warm, z = jnp.any(z != 0), model.feasible(z)
    F, one = model.F(z), jnp.ones((), z.dtype)
    both, infinite = jnp.ones((2, z.size), z.dtype), jnp.inf * one
    return Search(
        phase=jnp.where(is_warm, jnp.int32(_FINISH), _CENTRE),
        iterate=path.Iterate(z, F, both, both, both),
        sides=finish.sides_at(model, z, F),
        trial=z,
        guesses_left=jnp.int32(_GUESSES),
        origin=Origin(0 * one, infinite),
        left=one,
        progress=jnp.where(all_finite(z), infinite, jnp.nan),
        target=eps(z) ** 0.4 * one,
        idle=jnp.int32(0),
        shift=least_shift(z) * one,
        best=Found(Candidate(z, F, model.error(z, F)), infinite, infinite),
    )


def step(model: Model, search: Search) -> Search:
    is_finishing = search.phase == _FINISH
    z = jnp.where(is_finishing, finish.snapped(model, search.trial, search.sides), search.iterate.z)
    F, J = model.linearise(z)
    moves = finish.is_moving(model, search.sides).astype(z.dtype)
    a, b = select(is_finishing, (moves, 1 - moves), path.row_weights(model, search.iterate))
    shift = jnp.where(search.phase == _CENTRE, _SPRING, search.shift)
    inverse = shifted_inverse(J, a, b + a * regularisation(J, shift))
    ways = _centre, _follow, _finish
    return lax.switch(
        search.phase, [lambda way=way: way(model, search, z, F, J, inverse.solve) for way in ways]
    )


def _centre(
    model: Model, search: Search, z: Vector, F: Vector, J: Matrix | Sparse, solve: Solve
) -> Search:
    """A Newton step with every bound as a spring shows how large z and ξ will be."""
    weights, _ = path.row_weights(model, search.iterate)
    pull = F + jnp.where(model.is_flipped, jnp.clip(-F, model.lower, model.upper), 0)
    move = solve(-weights * jnp.where(jnp.isfinite(pull), pull, 0))
    move = jnp.where(all_finite(move), move, 0)
    iterate = path.centred(model, z + move, jnp.nan_to_num(F + J @ move, posinf=0, neginf=0))
    one, gap = jnp.ones_like(iterate.gap), jnp.maximum(iterate.gap, float(jnp.finfo(z.dtype).tiny))
    return search._replace(
        phase=jnp.int32(_FOLLOW),
        iterate=iterate,
        origin=Origin(gap, jnp.maximum(jnp.max(jnp.abs(iterate.z)), jnp.max(iterate.forces))),
        progress=one,
    )


def _follow(
    model: Model, search: Search, z: Vector, F: Vector, J: Matrix | Sparse, solve: Solve
) -> Search:
    new, length, is_closing, is_sound = path.advance(model, search.iterate, F, J, solve)
    F = F + J @ (new.z - z)
    terms, left = abs(J) @ jnp.abs(new.z) + jnp.abs(F), search.left * (1 - length)
    progress = jnp.maximum(new.gap / search.origin.gap, left)
    is_idle = ~(progress < 0.7 * search.progress) | (progress < eps(z) ** 1.5)
    idle = jnp.where(is_idle, search.idle + 1, 0)
    # A solution at the origin has no size, so the start lends it one.
    gap = divide(new.gap, jnp.abs(new.z) @ terms + eps(z) ** 0.75 * search.origin.gap)
    distance = jnp.maximum(gap, left)
    is_due = is_sound & ((distance <= search.target) | (idle % 6 == 5))
    return search._replace(
        phase=jnp.where(is_due, jnp.int32(_FINISH), _FOLLOW),
        iterate=new,
        left=left,
        progress=jnp.where((idle == 0) | jnp.isnan(progress), progress, search.progress),
        idle=idle,
        target=jnp.where(is_due, jnp.minimum(0.03 * distance, search.target), search.target),
        shift=jnp.where(
            is_sound, jnp.maximum(0.5 * search.shift, least_shift(z)), 30 * search.shift
        ),
        sides=finish.as_sides(model, is_closing),
        trial=new.z,
        guesses_left=jnp.int32(_GUESSES),
    )


def _finish(
    model: Model, search: Search, z: Vector, F: Vector, J: Matrix | Sparse, solve: Solve
) -> Search:
    reached, F_reached = finish.solve_on(model, z, F, search.sides, solve)
    z = finish.without_crossing(model, reached, search.sides)
    # An equation whose terms all vanish keeps specks of the others' rounding. Those are swept away
    # if that is no worse. The path's start limits their size, in case the iterates ran away.
    speck = 4 * eps(z) * jnp.minimum(jnp.max(jnp.abs(z)), search.origin.reach)
    size = abs(J) @ jnp.abs(z)
    excused = jnp.minimum(speck, 4 * eps(z) * largest_on_side(size, model.is_dual))

    def assess(z: Vector) -> tuple[Candidate, Scalar]:
        F = model.F(z)
        error = model.error(z, F)
        beyond = jnp.where(jnp.maximum(jnp.abs(error), size / 16) <= excused, 0, jnp.abs(error))
        return Candidate(z, F, error), jnp.max(divide(beyond, size + jnp.abs(F) + beyond))

    plain, clean = assess(z), assess(model.feasible(jnp.where(jnp.abs(z) <= 16 * speck, 0, z)))
    candidate, miss = select(plain[1] < clean[1], plain, clean)
    error, terms = candidate.error, size + jnp.abs(candidate.F)
    moves = finish.is_moving(model, search.sides)
    noise = jnp.where(moves, error + 0.25 * eps(z) * terms * irregular(z, 1), 0)
    # Where there are many solutions, only the shift resists a move among them. Such a move does
    # no harm, and each further pass takes it out.
    shift = jnp.where(moves, regularisation(J, search.shift), 0)

    def one_pass(k: Array, move: Vector) -> Vector:
        return move - solve(jnp.where(k == 0, noise, shift * move))

    found = Found(candidate, miss, norm(repeat(4, one_pass, jnp.zeros_like(z))))

    # The next guess lets go of the bounds that pull the wrong way, and takes those that it broke.
    is_let_go = model.is_flipped & (z == 0)
    sides = finish.sides_at(model, jnp.where(model.is_flipped, z, reached), F_reached)
    sides = jnp.where(is_let_go & moves & ~model.is_fixed, 0, sides)
    changes = jnp.sum(sides != search.sides)
    is_near = (changes <= 2 + z.size // 100) & ((changes > 0) | (not model.is_affine))
    goes_on = is_near & (search.guesses_left > 1) & all_finite(error)
    back = jnp.where(search.origin.gap > 0, jnp.int32(_FOLLOW), _CENTRE)
    return search._replace(
        phase=jnp.where(goes_on, _FINISH, back),
        sides=sides,
        trial=z,
        guesses_left=search.guesses_left - 1,
        best=select(miss < search.best.miss, found, search.best),
    )


def run(model: Model, z: Vector, max_steps: Array | int) -> tuple[Found, Flag, Count]:
    """The best point, whether it is as good as the precision allows, and the steps taken."""
    goes_on = lambda pair: ~pair[0].is_over & (pair[1] < max_steps)
    advance = lambda pair: (step(model, pair[0]), pair[1] + 1)
    end, steps = lax.while_loop(goes_on, advance, (begin(model, z), jnp.int32(0)))
    return end.best, end.is_settled, steps
