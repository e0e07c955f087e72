"""What a player could gain by deviating alone, found from losses, not residuals."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._flat.flatten import flatten
from .._flat.problem import FlatProblem
from .._flat.staging import Staged, stage
from .._flex.baselines.fista import FISTA, without_momentum
from .._flex.baselines.forward import ForwardState
from .._jax.platform import full_precision
from .._kinds.games.matrix import is_finite_game
from .._losses import AbstractConstrained, owners_of
from .._problem import Problem
from .._solution import require_value
from .._util.arrays import Scalar, Vector, divide, eps, select
from .._util.inputs import as_arrays, cast_floats, float_dtype, real_array
from .._util.layout import Layout
from ..problems._correlated import Correlated
from ._residuals import prepare
from ._responses import constrained_regret

_MAX_STEPS = 50_000


@full_precision()
def regret(problem: Problem, z: PyTree) -> Float[Array, " players"]:
    """For each player, how much lower their loss would be after a best response to z.

    It compares losses, so it checks an answer without trusting the solver's residual. For a
    `matrix_game` or `normal_form` it is exact. For `nash` and `minimax` each best response comes
    from up to 50,000 accelerated gradient steps, so it can only be too low, and has no derivative.
    z must be feasible. For a `correlated` game it is the most that one deviation gains, or zero.

    With constraints, z is the whole value with its multipliers. Each best response is then a local
    search from z, so the result is a lower bound. It is NaN for a player whose search fails.
    """
    if isinstance(problem, Problem) and isinstance(problem.F, Correlated):
        require_value(z)
        return problem.F.regrets(problem.F.checked(z))
    flat, z, _ = prepare(problem, z)
    if is_finite_game(flat):
        costs = flat.split(flat.F(z))
        return jnp.stack(list(map(_matrix_regret, flat.split(z), costs, flat.proxes)))
    owners = owners_of(problem.F, flat.layout.unflatten(z))
    if owners is None:
        raise TypeError(
            "`regret` needs the players' losses: build the problem with `nash`, `minimax`, "
            "`matrix_game` or `normal_form`."
        )
    _require_own_proxes(flat, owners)
    if isinstance(problem.F, AbstractConstrained):
        return constrained_regret(problem, flat, z, owners)
    (F, args), gains = cast_floats((problem.F, as_arrays(problem.args)), z.dtype), []
    for player in range(owners.max() + 1):
        own = jnp.asarray(np.flatnonzero(owners == player))
        loss = stage(partial(_loss, player, flat.layout), (F, args), flat.layout.vector)
        gains.append(_searched_regret(loss, flat, z, own))
    return jnp.stack(gains)


@full_precision()
def duality_gap(A: Any, x: ArrayLike, y: ArrayLike) -> Scalar:
    """max(xᵀA) − min(Ay): what both players together could gain by deviating.

    It is zero exactly at equilibria of `matrix_game(A)`. For `maximize=True`, pass −A.
    """
    A, x, y = real_array(A, "A", 2), real_array(x, "x", 1), real_array(y, "y", 1)
    A, x, y = cast_floats((A, x, y), float_dtype((A, x, y)))
    return jnp.max(jnp.asarray(x) @ A) - jnp.min(A @ jnp.asarray(y))


def _loss(player: int, layout: Layout, parameters: tuple, z: Vector) -> Scalar:
    F, args = parameters
    return F.loss(player, layout.unflatten(z), args)


def _matrix_regret(x: Vector, costs: Vector, prox: Any) -> Scalar:
    least = jnp.min(costs)
    exact = jnp.vdot(x, costs) - prox.total * least
    if prox.is_constraint:
        return exact
    t = prox.temperature
    return exact + t * (jnp.sum(xlogy(x, x)) + jax.nn.logsumexp(divide(least - costs, t)))


def _require_own_proxes(flat: FlatProblem, owners: np.ndarray) -> None:
    stops = np.cumsum([block.layout.size for block in flat.blocks])[:-1]
    for block, players in zip(flat.blocks, np.split(owners, stops), strict=True):
        with jax.ensure_compile_time_eval():
            mixed = np.asarray(block.pooled(jnp.asarray(players, flat.layout.dtype)))
        if np.abs(mixed - players).max() > 0.01:
            raise ValueError("`regret` needs each player to have their own prox, not a shared one.")


class _ResponseSearch(NamedTuple):
    state: ForwardState
    least: Scalar
    idle: Array  # steps since `least` last fell
    steps: Array


@eqx.filter_jit
def _searched_regret(whole: Staged, flat: FlatProblem, z: Vector, own: Array) -> Scalar:
    """How far below its present cost FISTA can take the player who owns these entries of z."""
    solver, loss = FISTA(), lambda x: whole(z.at[own].set(x))
    prox = lambda x, step: flat.prox(z.at[own].set(x), step)[own]
    reply, _ = flatten(Problem(jax.grad(lambda x: loss(x)), prox), z[own])

    def cost(x: Vector) -> Scalar:
        pairs = zip(flat.blocks, flat.split(z.at[own].set(x)), strict=True)
        return loss(x) + sum(b.prox.penalty(b.layout.unflatten(part)) for b, part in pairs)

    def advance(search: _ResponseSearch) -> _ResponseSearch:
        state = solver.next_state(reply, search.state)
        value = cost(state.found.value)
        state = select(value > search.least, without_momentum(state), state)
        gained = value < search.least - 4 * eps(z) * jnp.abs(value)
        least = jnp.where(jnp.isfinite(value), jnp.minimum(search.least, value), search.least)
        return _ResponseSearch(
            state, least, jnp.where(gained, 0, search.idle + 1), search.steps + 1
        )

    zero, infinite = jnp.int32(0), jnp.full((), jnp.inf, z.dtype)
    first = _ResponseSearch(solver.first_state(reply, z[own]), infinite, zero, zero)
    searching = lambda search: (search.idle < 200) & (search.steps < _MAX_STEPS)
    return cost(z[own]) - lax.while_loop(searching, advance, first).least
