"""Zero-sum games with a temperature. Newton's last system is the derivative.

The first try is `cooling`, whose steps are cheap. The fallback is `barrier`, or the simplex method
if the temperature is lost in the payoffs' rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._flat.candidate import evals, residual_norm
from ..._flat.problem import FlatProblem
from ..._jax.branches import either
from ..._linalg.base import AbstractInverse
from ..._linalg.rank import Rank
from ..._success import accepts
from ..._util.arrays import Count, Scalar, Vector, eps, greatest, irregular
from ..base import AbstractKind, Outcome, Request, status_of
from ..tangent import Linearised, LinearSolve, by_factor, with_factor
from .barrier import BorderedInverse, by_barrier
from .cooling import Search, by_cooling, roots_of
from .exact import equilibrium
from .matrix import InPlay, game_of, in_play
from .zero_sum import Pair, ZeroSum, paired

_MOST_STEPS = 200


class Frame(NamedTuple):
    """What a logit game's derivative holds fixed. Its point is the logarithms times `weights`."""

    play: InPlay
    strategies: Pair
    weights: Pair
    floor: Scalar  # under the temperatures, so that zero has a derivative too


class LogitGame(AbstractKind):
    @property
    def has_fallback(self) -> bool:
        return True

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        play = in_play(game_of(problem))
        game = _game(problem, play)
        end, factor = by_cooling(game, request.aim, min(request.options.max_steps, _MOST_STEPS))
        outcome = _judged(
            problem, play, end.logs, _uncertainty(game, end, factor), end.steps, request
        )
        return outcome._replace(is_easy=end.rest < jnp.inf, factor=factor)

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        play = first.active_set.play
        game, max_steps = _game(problem, play), jnp.minimum(request.steps_after(first), _MOST_STEPS)
        least = jnp.min(jnp.where(game.A != 0, jnp.abs(game.A), jnp.inf))

        def when_cold() -> tuple[Pair, Scalar, Count]:
            end, factor = by_barrier(game, request.aim, max_steps)
            return end.logs, _uncertainty(game, end, factor), end.steps

        def at_zero() -> tuple[Pair, Scalar, Count]:
            z = game.pair(equilibrium(problem))
            return jnp.maximum(jnp.log(z), -1 / eps(z) ** 0.5), jnp.zeros_like(least), jnp.int32(1)

        is_lost = jnp.max(game.temperatures) <= eps(z0) * least
        like = game.pair(z0), least, first.steps
        logs, uncertainty, steps = either(is_lost, at_zero, when_cold, like)
        outcome = _judged(problem, play, logs, uncertainty, first.steps + steps, request)
        # At zero only the actions that are played have a derivative.
        z = outcome.active_set.strategies
        rows, columns = game.halves(game.is_in_play & ~(is_lost & (z == 0)))
        unit = jnp.max(z.ravel() * game.evidence(z).terms)
        floor = jnp.where(is_lost, 16 * eps(z0) * jnp.where(unit > 0, unit, 1), 0)
        return outcome._replace(
            active_set=outcome.active_set._replace(
                play=InPlay(rows, columns, play.centre), floor=floor
            )
        )

    def value(self, problem: FlatProblem, point: Vector, active_set: Frame) -> Vector:
        game = _game(problem, active_set.play)
        return game.flat(game.strategies(game.normalised(game.pair(point) / active_set.weights)))

    def equations(self, problem: FlatProblem, point: Vector, active_set: Frame) -> Vector:
        game = _game(problem, active_set.play, active_set.floor)
        logs = game.pair(point) / active_set.weights
        normalised = game.normalised(logs)
        scores = normalised + game.costs(game.strategies(normalised)) / game.temperatures
        return game.flat(
            active_set.weights * (game.centred(scores, active_set.strategies) + logs - normalised)
        )

    def linear_solve(self, system: Linearised) -> LinearSolve:
        return by_factor(system, _with_new_factor)


def _with_new_factor(system: Linearised, b: Vector, transposed: bool) -> Vector:
    frame = system.outcome.active_set
    game = _game(system.problem, frame.play, frame.floor)
    factor = BorderedInverse(game, frame.strategies, jnp.asarray(game.temperatures))
    return with_factor(system.holding(factor, system.outcome.rank), b, transposed)


def _game(problem: FlatProblem, play: InPlay, floor: Scalar | None = None) -> ZeroSum:
    game = game_of(problem)
    A = play.costs(game)
    temperatures = jnp.stack([jnp.asarray(prox.temperature, A.dtype) for prox in game[1:]])[:, None]
    if floor is not None:
        temperatures = jnp.where(temperatures < floor, floor, temperatures)
    return ZeroSum(A, paired(play.rows, play.columns), temperatures)


def _uncertainty(game: ZeroSum, end: Search, factor: AbstractInverse) -> Scalar:
    """Between actions that nearly tie, a cold game magnifies rounding. The factor says how much."""
    z = game.strategies(end.logs)
    scales, noise = roots_of(z) / jnp.sqrt(game.temperatures), eps(z) / 2 * game.evidence(z).terms
    noise = game.centred((noise * irregular(noise, 1)).reshape(z.shape), z)
    moves = scales * game.pair(factor.solve(game.flat(scales * noise)))
    return jnp.where(end.rest < 1e-2, greatest(jnp.abs(moves)), 1)


def _judged(
    problem: FlatProblem,
    play: InPlay,
    logs: Pair,
    uncertainty: Scalar,
    steps: Count,
    request: Request,
) -> Outcome:
    game = _game(problem, play)
    logs = jnp.where(jnp.isnan(logs), 0, logs)
    z, scales = game.strategies(logs), jnp.sqrt(game.temperatures)
    evidence = game.evidence(z, logs)._replace(uncertainty=uncertainty)
    residual = jnp.where(jnp.all(game.temperatures >= 0), residual_norm(evidence.error), jnp.nan)
    is_right = accepts(evidence, residual, request.tolerance)
    status = status_of(is_right, residual, steps >= request.options.max_steps)
    weights = roots_of(z) * jnp.where(jnp.min(scales) > 0, scales / jnp.max(scales), 1)
    ending = game.flat(logs * weights), status, residual, steps, evals(problem, steps + 1, 0)
    active_set, regular = Frame(play, z, weights, 0 * scales[0, 0]), jnp.int32(Rank.REGULAR.value)
    return Outcome(*ending, active_set, regular, is_easy=jnp.array(False))
