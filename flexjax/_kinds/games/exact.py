"""Zero-sum games without a temperature, by the simplex method. Its last tableau is the derivative.

If the test fails, `attempt` polishes the strategies twice with that tableau, and then pivots afresh
with another margin for rounding. Payoffs in uneven units need a narrow one, and those of low rank a
wide one. Each of these tries counts as a step, and `max_steps` does not limit them. In a large game
with many ties, hundreds of pivots can wear a float32 tableau out. There Newton's method takes over.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._flat.candidate import evals, residual_norm
from ..._flat.problem import FlatProblem
from ..._jax.branches import blank_like, either
from ..._jax.ways import Way, in_turn
from ..._linalg.base import AbstractInverse
from ..._linalg.dense import factorise
from ..._linalg.rank import Rank
from ..._solution import Status
from ..._success import Tolerance, accepts
from ..._util.arrays import Count, Flag, Matrix, Scalar, Vector, divide, eps, power_of_two, take
from ...prox._separable import clip
from ..base import AbstractKind, Outcome, Request, status_of
from ..tangent import Linearised, LinearSolve, by_factor, with_factor_or_least_squares
from .matrix import Game, game_of, restated, value_bounds
from .simplex import Basis, first_basis, optimal_basis
from .zero_sum import Pair, ZeroSum, paired, total

_MARGINS = np.array([1, 64, 1 / 512, 8, 1024])  # in multiples of the first
_ROUND = np.int32(3)  # tries with each margin: one that pivots, and two that polish
_HUGE = 2.0**50  # stands for any larger payoff, since the tableau's squares must stay finite


class Support(NamedTuple):
    """The active set of an exact game."""

    centre: Scalar
    unit: Scalar
    actions: Array  # a `Pair` of flags
    strategies: Pair


class _Tableau(AbstractInverse):
    basis: Basis
    support: Support

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        m, n, z = len(self.basis.columns), len(self.basis.rows), self.support.strategies
        # On the support the Jacobian is a centred skew matrix, plus 11ᵀ for each player. The
        # tableau inverts the first, whose sign a transpose flips. The z-weighted mean of b is the
        # change in a strategy's sum, which is taken along z.
        moves, b = self.basis.moves(b[:m], b[m:]), paired(b[:m], b[m:])
        x = jnp.where(self.support.actions, z * total(z * b) + (-moves if transposed else moves), b)
        return jnp.concatenate([x[0, :m], x[1, :n]])


class ExactGame(AbstractKind):
    """The point holds probabilities, whatever the simplices' totals."""

    fallback: AbstractKind | None  # for a large game
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    @property
    def has_fallback(self) -> bool:
        return self.fallback is not None

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        stated = game_of(problem)
        centre, unit = _centre_and_unit(stated.costs)
        game = _relative(stated, centre, unit)
        found = _by_simplex(
            game, unit * jnp.maximum(stated.x.total, stated.y.total), request.tolerance
        )
        z = jnp.where(jnp.isnan(found.residual), z0 / _totals(stated), game.flat(found.strategies))
        active_set = Support(centre, unit, found.basis.support(), found.strategies)
        status, steps = status_of(found.is_right, found.residual, False), found.tries
        ending = z, status, found.residual, steps, evals(problem, found.tries, 0)
        return Outcome(
            *ending, active_set, jnp.int32(0), jnp.array(True), _Tableau(found.basis, active_set)
        )

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        stated, active_set = game_of(problem), first.active_set
        start = self.value(problem, first.point, active_set)
        # Newton's method gets a tighter tolerance, since its test differs from the game's.
        stricter = Request(Tolerance(0 * request.aim, request.aim / 8, False), request.options)
        assert self.fallback is not None
        found = self.fallback.resume(restated(problem, True), start, stricter, first)
        value = self.fallback.value(problem, found.point, found.active_set)
        game = _relative(stated, active_set.centre, active_set.unit)
        evidence = game.evidence(z := _on_simplices(game.pair(value)))
        unit = active_set.unit * jnp.maximum(stated.x.total, stated.y.total)
        residual = unit * residual_norm(evidence.error)
        is_right = accepts(evidence, residual, request.tolerance)
        status = status_of(is_right, residual, found.status == Status.MAX_STEPS.value)
        ending = game.flat(z), status, residual, found.steps, found.evals
        # With ties, the support need not be a basis.
        active_set, rank = (
            active_set._replace(actions=z > 0, strategies=z),
            jnp.int32(Rank.SINGULAR.value),
        )
        return Outcome(*ending, active_set, rank, jnp.array(False))

    def linear_solve(self, system: Linearised) -> LinearSolve:
        return by_factor(system, _with_new_factor if self.has_fallback else None)

    def value(self, problem: FlatProblem, point: Vector, active_set: Support) -> Vector:
        return point * _totals(game_of(problem))

    def equations(self, problem: FlatProblem, point: Vector, active_set: Support) -> Vector:
        """The actions in the support are equally good, and their probabilities sum to one."""
        game = _relative(game_of(problem), active_set.centre, active_set.unit)
        z = jnp.where(active_set.actions, game.pair(point), 0)
        gaps = game.centred(game.costs(divide(z, total(z))), active_set.strategies) + (total(z) - 1)
        return game.flat(jnp.where(active_set.actions, gaps, game.pair(point)))


def _with_new_factor(system: Linearised, b: Vector, transposed: bool) -> Vector:
    """The fallback leaves no tableau."""
    at = system.outcome
    equations = lambda point: system.kind.equations(system.problem, point, at.active_set)
    ridge = eps(b) ** 0.8 * jnp.eye(b.size, dtype=b.dtype)
    factor = factorise(jax.jacfwd(equations)(at.point) + ridge)
    return with_factor_or_least_squares(system.holding(factor, at.rank), b, transposed)


class _Found(NamedTuple):
    basis: Basis
    strategies: Pair
    residual: Scalar
    is_right: Flag
    tries: Count


def _by_simplex(game: ZeroSum, unit: Scalar, tolerance: Tolerance) -> _Found:
    """`unit` brings the residual to the user's units."""

    def try_again(last: _Found) -> _Found:
        def pivot() -> tuple[Basis, Pair]:
            margin = take(
                jnp.asarray(_MARGINS * _first_margin(unit), unit.dtype), lax.div(last.tries, _ROUND)
            )
            basis = optimal_basis(first_basis(game.A, margin), margin)
            return basis, basis.strategies()

        def polish() -> tuple[Basis, Pair]:
            z = last.strategies
            return last.basis, z - last.basis.moves(*game.halves(game.centred(game.costs(z), z)))

        like = last.basis, last.strategies
        basis, z = either(lax.rem(last.tries, _ROUND) == 0, pivot, polish, like)
        evidence = game.evidence(z := _on_simplices(z))
        residual = unit * residual_norm(evidence.error)
        return _Found(basis, z, residual, accepts(evidence, residual, tolerance), last.tries + 1)

    def goes_on(last: _Found) -> Flag:
        return ~last.is_right & ~jnp.isnan(last.residual) & (last.tries < _ROUND * len(_MARGINS))

    zeros = jnp.zeros(game.is_in_play.shape, unit.dtype)
    blank = blank_like(jax.eval_shape(first_basis, game.A, unit))
    first = _Found(blank, zeros, zeros[0, 0], jnp.array(False), jnp.int32(0))
    return lax.while_loop(goes_on, try_again, first)


def equilibrium(problem: FlatProblem) -> Vector:
    """What one run of the simplex method finds."""
    stated = game_of(problem)
    game = _relative(stated, *_centre_and_unit(stated.costs))
    margin = jnp.asarray(_first_margin(game.A), game.A.dtype)
    basis = optimal_basis(first_basis(game.A, margin), margin)
    return game.flat(_on_simplices(basis.strategies())) * _totals(stated)


def _first_margin(like: Array) -> float:
    """A few roundings in float32, which has none to spare, and a thousand in float64."""
    return 4 * eps(like) if like.dtype == jnp.float32 else 1024 * eps(like)


def _on_simplices(z: Pair) -> Pair:
    return jnp.maximum(z, 0) / total(jnp.maximum(z, 0))


def _centre_and_unit(costs: Matrix) -> tuple[Scalar, Scalar]:
    """The centre lies between zero and the game's value, so subtracting it loses no digit.

    The unit comes from the bounds on the value, which a huge payoff that masks an action leaves
    as they are.
    """
    lower, upper = value_bounds(costs)
    largest = jnp.max(jnp.where(jnp.isfinite(costs), jnp.abs(costs), 0))
    unit = jnp.where((upper > lower) & (upper - lower < jnp.inf), upper - lower, largest)
    return jnp.clip(0, lower, upper), power_of_two(jnp.where(unit > 0, unit, 1))


def _relative(game: Game, centre: Scalar, unit: Scalar) -> ZeroSum:
    return ZeroSum.of(clip((game.costs - centre) / unit, -_HUGE, _HUGE))


def _totals(game: Game) -> Vector:
    m, n = game.operator.shapes
    return jnp.where(np.arange(m + n) < m, game.x.total, game.y.total)
