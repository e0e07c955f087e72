"""Follow the logit equilibria of a finite game from the uniform profile (Turocy 2005).

With λ the inverse temperature, the path solves log p = log softmax(λ u(p)). It can turn back in λ,
so we follow it by arc length: predict along the tangent, then correct with Newton's method. The
unknowns are log p/(1 + λ) and log(1 + λ), in which the path straightens out as λ grows.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._flat.problem import FlatProblem
from ..._jax.branches import either
from ..._linalg.dense import factorise
from ..._util.arrays import Count, Flag, Scalar, Vector, eps, norm, repeat, select
from .profiles import nash_near

_MOST_STEPS = 2000
_FIRST_STOP = 30.0  # the λ at which to look first for the Nash equilibrium, for payoffs of size 1
_STOP_GROWTH = 1.0  # of log(1 + λ) between two looks
_LONGEST, _CROSSING, _SHORTEST = 1.0, 0.03, 1e-4
_NEAR = 0.03  # how far from the path its end may lie, in any probability


class _Walk(NamedTuple):
    point: Vector
    tangent: Vector
    length: Scalar  # of the next step
    orientation: Scalar  # the sign of a determinant, which a jump to another branch would change
    steps: Array


class _Path:
    """The equations, for payoffs divided by `scale`."""

    def __init__(self, problem: FlatProblem, scale: Scalar) -> None:
        self.problem, self.scale = problem, scale
        self.game: Any = problem.operator
        self.is_legal = jnp.concatenate(self.game.legal)

    def normalised(self, scores: Vector) -> Vector:
        """Log-probabilities; 0 for an illegal action."""
        masked = self.problem.split(jnp.where(self.is_legal, scores, -jnp.inf))
        return jnp.where(self.is_legal, jnp.concatenate(list(map(jax.nn.log_softmax, masked))), 0)

    def profile(self, logs: Vector) -> Vector:
        return jnp.where(self.is_legal, jnp.exp(self.normalised(logs)), 0)

    def logs(self, point: Vector) -> Vector:
        return point[:-1] * jnp.exp(point[-1])

    def miss(self, logs: Vector, sharpness: Scalar) -> Vector:
        """Zero if the logs are normalised, and differ from λu by one constant for each player.

        Subtracting log softmax(λu) would do too, but at a large λ that is far from linear.
        """
        own = self.normalised(logs)
        profile = self.problem.split(jnp.where(self.is_legal, jnp.exp(own), 0))
        utilities = jnp.concatenate(self.game.utilities(profile))
        gaps = self.problem.split(own - utilities * (sharpness / self.scale))
        centred = [gap - jnp.sum(p * gap) for p, gap in zip(profile, gaps, strict=True)]
        return jnp.where(self.is_legal, jnp.concatenate(centred), 0) + (logs - own)

    def equations(self, point: Vector) -> Vector:
        return self.miss(self.logs(point), jnp.expm1(point[-1])) * jnp.exp(-point[-1])

    def weights(self, point: Vector) -> Vector:
        """With these, a length along the path also counts how far the probabilities move."""
        return jnp.append(1 + jnp.exp(point[-1]) * self.profile(self.logs(point)), 1)


def follow_path(
    problem: FlatProblem, z0: Vector, scale: Scalar, rtol: Scalar, max_steps: int
) -> tuple[Vector, Count]:
    """The path's point at the game's temperature, and the steps. `scale` is a typical payoff."""
    game: Any = problem.operator
    prox: Any = problem.proxes[0]
    path, most = _Path(problem, scale), min(max_steps, _MOST_STEPS)
    goal = jnp.log1p(scale / jnp.asarray(prox.temperature, z0.dtype))
    # A temperature that is lost in the payoffs' rounding counts as zero.
    is_cold = goal > -math.log(eps(z0))
    goal = jnp.where(is_cold, jnp.inf, goal)

    can_move = lambda walk: (walk.steps < most) & (walk.length > 1e-3 * _SHORTEST)

    def stage(carry: tuple) -> tuple:
        walk, stop, _, _ = carry
        until = jnp.where(is_cold, stop, goal)
        goes_on = lambda walk: (walk.point[-1] < until) & can_move(walk)
        walk = lax.while_loop(goes_on, lambda walk: _step(path, walk, goal), walk)
        on_path = path.profile(path.logs(walk.point))

        def nash() -> tuple[Vector, Flag]:
            found, error = nash_near(problem, on_path, 1 / scale)
            return found, (error <= rtol / 4) & (jnp.max(jnp.abs(found - on_path)) <= _NEAR)

        logit = lambda: (_at_temperature(path, walk.point, jnp.expm1(goal)), np.True_)
        like = on_path, is_cold
        found, is_done = nash() if prox.is_constraint else either(is_cold, nash, logit, like)
        is_done |= ~can_move(walk) | ~(stop < -2 * math.log(eps(z0)))
        return walk, jnp.maximum(stop, walk.point[-1]) + _STOP_GROWTH, found, is_done

    start = jnp.append(path.normalised(jnp.zeros_like(z0)), 0)
    upward = _upward(start)
    _, tangent, orientation = _corrected(path, start, upward)[:3]
    has_data = jnp.isfinite(scale + game.penalty)
    length = jnp.where(has_data, 0.2, jnp.zeros_like(scale))
    walk = _Walk(start, tangent, length, orientation, jnp.int32(0))
    first = walk, jnp.full((), math.log(_FIRST_STOP), z0.dtype), z0, np.False_
    walk, _, z, _ = lax.while_loop(lambda carry: ~carry[3], stage, first)
    return jnp.where(has_data, z, jnp.nan), walk.steps


def _upward(point: Vector) -> Vector:
    """The unit vector in which only λ grows."""
    return jnp.append(jnp.zeros_like(point[:-1]), 1)


def typical_size(payoffs: Array) -> Scalar:
    """Twice the geometric mean, which a few huge payoffs do not carry away."""
    sizes = jnp.abs(payoffs)
    counts = sizes > eps(sizes) ** 2 * jnp.max(sizes)
    total = jnp.sum(jnp.log(jnp.where(counts, sizes, 1)))
    mean = total / jnp.maximum(jnp.sum(counts, dtype=sizes.dtype), 1)
    return jnp.where(jnp.isfinite(jnp.max(sizes)), 2 * jnp.exp(mean), jnp.nan)


def _corrected(
    path: _Path, guess: Vector, tangent: Vector
) -> tuple[Vector, Vector, Scalar, Vector]:
    """The point on the path across from a guess, the tangent, the orientation, the last change."""
    weights = path.weights(guess)
    border = weights * tangent / norm(weights * tangent)
    jacobian = jax.jacfwd(path.equations)(guess) / weights[None]
    factors = factorise(jnp.concatenate([jacobian, border[None]]))

    def newton(_: Array, known: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        change = factors.solve(jnp.append(path.equations(known[0]), 0)) / weights
        return known[0] - change, change

    point, change = repeat(3, newton, (guess, guess))
    ahead = factors.solve(_upward(guess))
    return point, ahead / norm(ahead) / weights, factors.sign, change


def _step(path: _Path, walk: _Walk, goal: Scalar) -> _Walk:
    point, tangent = walk.point, walk.tangent
    # A negligible probability can wake up very suddenly, so no step may carry one far upward.
    logs, rates = jax.jvp(path.logs, (point,), (tangent,))
    length = jnp.minimum(walk.length, 1 / jnp.max(jnp.maximum(rates, 0) / (1 - 0.7 * logs)))
    to_goal = (goal + 1e-3 - point[-1]) / tangent[-1]
    length = jnp.where(to_goal > 0, jnp.minimum(length, to_goal), length)

    guess = point + length * tangent
    new, ahead, orientation, change = _corrected(path, guess, tangent)
    apart = jnp.max(jnp.abs(path.profile(path.logs(new)) - path.profile(path.logs(guess))))
    weights = path.weights(guess)
    turn = (weights * ahead) @ (weights * tangent) / norm(weights * tangent)
    miss = jnp.maximum(apart, 0.2 * jnp.abs(new[-1] - guess[-1]))
    # From a point that is off the path no step would succeed, so even tiny probabilities
    # must have settled.
    settled = path.logs(new)
    unsettled = jnp.max(jnp.abs(path.logs(new + change) - settled) / (1 - 0.7 * settled))
    rounding = jnp.minimum(8 * eps(new) * jnp.max(jnp.abs(settled)), 0.03)
    is_close = (miss < 0.03) & (unsettled < 3e-4 + rounding)
    # Where branches cross, as in a symmetric game, the orientation changes however short the step.
    goes_straight_on = ((length <= _CROSSING) & (turn > 0.995)) | (length <= _SHORTEST)
    is_same_branch = ((orientation == walk.orientation) & (turn > 0.9)) | goes_straight_on
    longer = jnp.minimum(length * jnp.where(miss < 0.008, 1.7, 1), _LONGEST)
    taken = _Walk(new, ahead, jnp.maximum(longer, _SHORTEST), orientation, walk.steps + 1)
    refused = walk._replace(length=length / 2, steps=walk.steps + 1)
    return select(is_close & is_same_branch & jnp.isfinite(turn), taken, refused)


def _at_temperature(path: _Path, point: Vector, sharpness: Scalar) -> Vector:
    miss = lambda logs: path.miss(logs, sharpness)
    factors = lambda logs: factorise(jax.jacfwd(miss)(logs))
    newton = lambda _, logs: logs - factors(logs).solve(miss(logs))
    return path.profile(repeat(5, newton, path.logs(point)))
