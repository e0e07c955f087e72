"""The order of the interior-point method's steps. Each takes one Jacobian and one factorisation.

It centres a start, follows the path, and tries to finish on the active bounds whenever the path
has come much closer. A finish that fails costs only its step, since the path's iterate is kept.

A shift on the Jacobian's diagonal steadies the factorisation where rows are redundant. But it also
softens each constraint, and so hides the difference between two rows that are nearly parallel, or
a slack that costs very much. When that holds a step back, the `softness` falls. A sparse
factor bears that only in a finish, where a failure costs no more than its step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._flat.jacobians import blank_factor
from ..._flat.point import Candidate, residual_norm
from ..._linalg.base import AbstractInverse, Linear
from ..._linalg.sparse import Sparse, shifted_inverse, solver_for, with_plan
from ..._success import Tolerance, accepts
from ..._util.arrays import (
    Count,
    Flag,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    divide,
    eps,
    norm,
    select,
)
from . import finish, path
from .model import Model

_CENTRE, _FOLLOW, _FINISH = range(3)
_SPRING = 1e-4  # that holds an entry without bounds, while centring
_GUESSES = 4  # in a row, each from the point that the last one led to
_PATIENCE = 25  # steps in which the path must make headway


class Weighted(AbstractInverse):
    """The inverse of a matrix, from that of its rows times `weights`, which steer the pivots."""

    inverse: AbstractInverse
    weights: Vector

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        if transposed:
            return self.weights * self.inverse.solve(b, transposed=True)
        return self.inverse.solve(self.weights * b)


class Factor(NamedTuple):
    inverse: Weighted  # without the plan of its elimination, so that it can leave the solve
    solve: Linear
    shifts: Vector  # on the diagonal


class Found(NamedTuple):
    """The end of a finish."""

    candidate: Candidate
    is_right: Flag
    miss: Scalar  # its natural residual, which ranks the finishes; infinite before any finish
    sides: finish.Sides
    softness: Scalar
    flatness: Count
    factor: Weighted | None


class Goal(NamedTuple):
    tolerance: Tolerance
    start: Vector


class Search(NamedTuple):
    phase: Count
    iterate: path.Iterate
    first_gap: Scalar  # at the start of the path; zero until there is one
    left: Scalar  # the share of the first residual that the steps have left
    progress: Scalar  # that or the share of the first gap: the least so far
    idle: Count  # steps since then
    target: Scalar  # the relative gap at which to try a finish
    shift: Scalar  # added to the Jacobian's diagonal on the path
    softness: Scalar  # on the path
    sides: finish.Sides
    trial: Vector  # where the next finish starts
    trial_softness: Scalar
    guesses_left: Count
    best: Found

    @property
    def is_over(self) -> Flag:
        """A right answer from too soft a factor gets another finish, for its derivative's sake."""
        is_final = self.phase != _FINISH
        return (self.best.is_right & is_final) | (self.idle >= _PATIENCE) | jnp.isnan(self.progress)


def least_shift(like: Array) -> float:
    """Without pivoting, rounding errors grow like its inverse."""
    return eps(like) ** 0.8


def _firmer(softness: Scalar) -> Scalar:
    """At its least, the shift resolves rows that differ by as little as can be pinned down."""
    return jnp.maximum(softness * eps(softness) ** 0.125, eps(softness) ** 0.375)


def factorised(
    model: Model, J: Matrix | Sparse, a: Vector, b: Vector, shift: Array | float, softness: Scalar
) -> Factor:
    """The factor of the rows a Jᵢ + b eᵢ plus the shift.

    Eliminating the unknowns first would square the constraints' condition. So the unknowns' rows
    are weighted down as the softness falls, and the pivots then take the constraints first.
    """
    own = jnp.abs(J.diagonal())
    shifts = a * jnp.maximum(shift * softness**2 - own, shift * own)
    weights = jnp.where(model.is_dual, 1, softness / (a + softness * b))
    system = J, weights * a, weights * (b + shifts)
    inverse = shifted_inverse(*system, is_monotone=model.problem.operator.is_program)
    solve = solver_for(*system, inverse)
    return Factor(Weighted(with_plan(inverse, None), weights), lambda b: solve(weights * b), shifts)


def begin(model: Model, z: Vector, keeps_factor: bool = False) -> Search:
    """A start other than zero may be an earlier answer, so its active bounds are tried first."""
    is_warm, at = jnp.any(z != 0), model.candidate(model.feasible(z))
    z, one = at.value, jnp.ones((), z.dtype)
    both, infinite = jnp.ones((2, z.size), z.dtype), jnp.inf * one
    sides = finish.sides_at(model, z, at.F, 8 * eps(z) * jnp.max(jnp.abs(z)))
    factor = Weighted(blank_factor(model.problem), z) if keeps_factor else None
    return Search(
        phase=jnp.where(is_warm, jnp.int32(_FINISH), _CENTRE),
        iterate=path.Iterate(z, at.F, both, both, both),
        first_gap=0 * one,
        left=one,
        progress=jnp.where(all_finite(z) & ~jnp.any(jnp.isnan(at.F)), infinite, jnp.nan),
        idle=jnp.int32(0),
        target=eps(z) ** 0.4 * one,
        shift=least_shift(z) * one,
        softness=one,
        sides=sides,
        trial=z,
        trial_softness=one,
        guesses_left=jnp.int32(_GUESSES),
        best=Found(at, jnp.array(False), infinite, sides, one, jnp.int32(0), factor),
    )


def step(model: Model, search: Search, goal: Goal) -> Search:
    is_finishing = search.phase == _FINISH
    z = jnp.where(is_finishing, finish.snapped(model, search.trial, search.sides), search.iterate.z)
    F, J = model.linearise(z)
    moves = finish.is_moving(model, search.sides).astype(z.dtype)
    a, b = select(is_finishing, (moves, 1 - moves), path.row_weights(model, search.iterate))
    shift = jnp.where(search.phase == _CENTRE, _SPRING, search.shift)
    softness = jnp.where(is_finishing, search.trial_softness, search.softness)
    factor = factorised(model, J, a, b, shift, softness)
    ways = [
        lambda: _centre(model, search, z, F, J, factor.solve),
        lambda: _follow(model, search, z, F, J, factor),
        lambda: _finish(model, search, goal, z, J, factor),
    ]
    return lax.switch(search.phase, ways)


def _centre(
    model: Model, search: Search, z: Vector, F: Vector, J: Matrix | Sparse, solve: Linear
) -> Search:
    """A Newton step with every bound as a spring shows how large z and ξ will be."""
    weights, _ = path.row_weights(model, search.iterate)
    pull = F + jnp.where(model.is_flipped, jnp.clip(-F, model.lower, model.upper), 0)
    move = solve(-weights * jnp.where(jnp.isfinite(pull), pull, 0))
    move = jnp.where(all_finite(move), move, 0)
    iterate = path.centred(model, z + move, jnp.nan_to_num(F + J @ move, posinf=0, neginf=0))
    one, gap = jnp.ones_like(iterate.gap), jnp.maximum(iterate.gap, float(jnp.finfo(z.dtype).tiny))
    return search._replace(phase=jnp.int32(_FOLLOW), iterate=iterate, first_gap=gap, progress=one)


def _follow(
    model: Model, search: Search, z: Vector, F: Vector, J: Matrix | Sparse, factor: Factor
) -> Search:
    new, length, is_closing, is_sound, misses, is_noisy = path.advance(
        model, search.iterate, F, J, factor.solve, factor.shifts
    )
    F = F + J @ (new.z - z)
    terms, left = abs(J) @ jnp.abs(new.z) + jnp.abs(F), search.left * (1 - length)
    progress = jnp.maximum(new.gap / search.first_gap, left)
    is_idle = ~(progress < 0.7 * search.progress) | (progress < eps(z) ** 1.5)
    idle = jnp.where(is_idle, search.idle + 1, 0)
    # A solution at the origin has no size, so the start lends it one.
    gap = divide(new.gap, jnp.abs(new.z) @ terms + eps(z) ** 0.75 * search.first_gap)
    distance = jnp.maximum(gap, left)
    is_due = is_sound & ((distance <= search.target) | (idle % 6 == 5))
    if isinstance(J, Sparse):
        # This factor does not pivot, so the smaller its shift is, the worse it rounds.
        softness, shift = search.softness, jnp.where(is_noisy, 4 * search.shift, search.shift / 2)
    else:
        softness = jnp.where(misses, _firmer(search.softness), search.softness)
        softness, shift = jnp.where(is_sound, softness, 1), search.shift / 2
    shift = jnp.where(is_sound | (search.softness < 1), shift, 30 * search.shift)
    return search._replace(
        phase=jnp.where(is_due, jnp.int32(_FINISH), _FOLLOW),
        iterate=new,
        left=left,
        progress=jnp.where((idle == 0) | jnp.isnan(progress), progress, search.progress),
        idle=idle,
        target=jnp.where(is_due, jnp.minimum(0.03 * distance, search.target), search.target),
        shift=jnp.maximum(shift, least_shift(z)),
        softness=softness,
        sides=finish.as_sides(model, is_closing),
        trial=new.z,
        trial_softness=softness,
        guesses_left=jnp.int32(_GUESSES),
    )


def _finish(
    model: Model, search: Search, goal: Goal, z: Vector, J: Matrix | Sparse, factor: Factor
) -> Search:
    sides, softness, best = search.sides, search.trial_softness, search.best
    at, evidence, flatness, is_slow, guess = finish.finish(
        model, z, J, sides, factor.solve, goal.start
    )
    residual = residual_norm(model.problem.over_units(at.error))
    is_right = accepts(evidence, residual, goal.tolerance)
    miss = _miss(model, at)
    kept = None if best.factor is None else factor.inverse
    found = Found(at, is_right, miss, sides, softness, flatness, kept)
    is_better = is_right | (~best.is_right & (miss <= best.miss) & (residual < jnp.inf))

    changes = jnp.sum(guess != sides)
    is_near = changes <= 2 + z.size // 100
    # Without pivoting, too small a shift lets rounding ruin the factor. Then it must be softer.
    is_broken = ~(evidence.uncertainty < jnp.inf)
    # With a gentle slope unresolved, the point says little about the last few bounds.
    is_too_soft = is_near & is_slow & ~is_broken & (_firmer(softness) < softness)
    may_improve = is_near & ((changes > 0) | (not model.is_affine)) & ~is_right
    may_improve |= is_broken & ~best.is_right
    goes_on = is_too_soft | (may_improve & (search.guesses_left > 1))
    goes_on &= all_finite(at.error)
    softer = jnp.where(is_broken, 4 * softness, softness)
    back = jnp.where(search.first_gap > 0, jnp.int32(_FOLLOW), _CENTRE)
    return search._replace(
        phase=jnp.where(goes_on, _FINISH, back),
        sides=jnp.where(is_too_soft | is_broken, sides, guess),
        trial=jnp.where(is_broken, z, at.value),
        trial_softness=jnp.where(is_too_soft, _firmer(softness), softer),
        guesses_left=jnp.where(is_too_soft, search.guesses_left, search.guesses_left - 1),
        best=select(is_better, found, best),
    )


def _miss(model: Model, at: Candidate) -> Scalar:
    """The natural residual. Unlike the error, it is also small just inside an active bound."""
    held = jnp.clip(at.value - at.F, model.lower, model.upper)
    return norm(jnp.where(model.is_flipped, at.F + held, at.value - held))


def run(model: Model, search: Search, goal: Goal, max_steps: Array | int) -> tuple[Found, Count]:
    """The best finish, or the path's own point if that is nearer, and the steps taken."""
    goes_on = lambda pair: ~pair[0].is_over & (pair[1] < max_steps)
    advance = lambda pair: (step(model, pair[0], goal), pair[1] + 1)
    end, steps = lax.while_loop(goes_on, advance, (search, jnp.int32(0)))
    reached = model.candidate(model.feasible(end.iterate.z))
    best = end.best
    is_kept = best.is_right | (best.miss <= _miss(model, reached)) | ~all_finite(reached.error)
    miss, sides = jnp.where(is_kept, best.miss, jnp.inf), jnp.where(is_kept, best.sides, end.sides)
    at = select(is_kept, best.candidate, reached)
    return best._replace(candidate=at, miss=miss, sides=sides), steps


def finished(model: Model, z: Vector, goal: Goal) -> Found:
    """One finish from a point that another method has found."""
    search = begin(model, z)
    z = finish.snapped(model, search.trial, search.sides)
    J, moves = model.linearise(z)[1], finish.is_moving(model, search.sides).astype(z.dtype)
    factor = factorised(model, J, moves, 1 - moves, search.shift, search.softness)
    return _finish(model, search, goal, z, J, factor).best
