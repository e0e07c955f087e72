"""What a player could gain by deviating alone, found from losses, not residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._flat.problem import FlatProblem
from .._flat.staging import Staged, stage
from .._operators.players import PlayerGradients, SaddleField
from .._problem import Problem
from .._schedule.platform import full_precision
from .._util.arrays import Scalar, Vector, divide, eps, norm, select, square_norm
from .._util.inputs import as_arrays, cast_floats, float_dtype, real_array
from .._util.layout import Layout
from ..prox._base import AbstractProx
from ..prox._simplex import EntropicSimplex, Simplex
from ._residuals import prepare

_MAX_STEPS = 50_000


@full_precision()
def regret(problem: Problem, z: PyTree) -> Float[Array, " players"]:
    """For each player, how much lower their loss would be after a best response to z.

    It compares losses, so it checks an answer without trusting the solver's residual. For a
    `matrix_game` it is exact. For `nash` and `minimax` each best response comes from up to
    50,000 accelerated gradient steps, so it can only be too low, and has no derivative.
    z must be feasible.
    """
    flat, z, _ = prepare(problem, z)
    F, args = cast_floats((problem.F, as_arrays(problem.args)), z.dtype)
    return regrets(F, args, flat, z)


@full_precision()
def duality_gap(A: Any, x: ArrayLike, y: ArrayLike) -> Scalar:
    """max(xᵀA) − min(Ay): what both players together could gain by deviating.

    It is zero exactly at equilibria of `matrix_game(A)`. For `maximize=True`, pass −A.
    """
    A, x, y = real_array(A, "A", 2), real_array(x, "x", 1), real_array(y, "y", 1)
    A, x, y = cast_floats((A, x, y), float_dtype((A, x, y)))
    return jnp.max(jnp.asarray(x) @ A) - jnp.min(A @ jnp.asarray(y))


def regrets(F: Any, args: tuple, flat: FlatProblem, z: Vector) -> Float[Array, " players"]:
    simplices = flat._simplices(Simplex, EntropicSimplex)
    if simplices is not None:
        pairs = flat._split(z), flat._split(flat.F(z))
        return jnp.stack(list(map(_matrix_regret, *pairs, simplices)))
    if not isinstance(F, PlayerGradients | SaddleField):
        raise TypeError(
            "`regret` needs the players' losses: build the problem with `nash`, `minimax` or "
            "`matrix_game`."
        )
    gains, start = [], 0
    for player, strategy in enumerate(_profile(flat._layout, z)):
        layout = Layout.of(strategy, z.dtype)
        own = (start, start + layout.size)
        start += layout.size
        _require_own_prox(flat, slice(*own))
        loss = partial(_own_loss, player, layout, flat._layout)
        x = jax.ShapeDtypeStruct((layout.size,), z.dtype)
        gains.append(_searched_regret(stage(loss, (F, args, z), x), flat, z, own))
    return jnp.stack(gains)


def _profile(layout: Layout, z: Vector) -> Any:
    players = layout.unflatten(z)
    return tuple(players) if eqx.is_array(players) else players


def _own_loss(player: int, own: Layout, whole: Layout, parameters: tuple, x: Vector) -> Scalar:
    F, args, z = parameters
    return F.loss(player, own.unflatten(x), _profile(whole, z), args)


def _matrix_regret(x: Vector, costs: Vector, prox: Any) -> Scalar:
    least = jnp.min(costs)
    exact = jnp.vdot(x, costs) - prox.total * least
    if isinstance(prox, Simplex):
        return exact
    t = prox.temperature
    return exact + t * (jnp.sum(xlogy(x, x)) + jax.nn.logsumexp(divide(least - costs, t)))


@eqx.filter_jit
def _searched_regret(loss: Staged, flat: FlatProblem, z: Vector, span: tuple[int, int]) -> Scalar:
    own = slice(*span)
    prox = lambda x, step: flat.prox(z.at[own].set(x), step)[own]
    cost = lambda x: loss(x) + _penalty(flat, z.at[own].set(x))
    return cost(z[own]) - _least_cost(lambda x: loss(x), prox, cost, z[own])


def _require_own_prox(flat: FlatProblem, own: slice) -> None:
    start = 0
    for block in flat._blocks:
        stop = start + block.layout.size
        straddles = start < own.start < stop or start < own.stop < stop
        if straddles and not (block.prox is None or getattr(block.prox, "_is_entrywise", False)):
            raise ValueError("`regret` needs each player to have their own prox, not a shared one.")
        start = stop


def _penalty(flat: FlatProblem, z: Vector) -> Scalar:
    """g(z), for a feasible z."""
    total = jnp.zeros((), z.dtype)
    for block, piece in zip(flat._blocks, flat._split(z), strict=True):
        if isinstance(block.prox, AbstractProx):
            total += block.prox._penalty(block.layout.unflatten(piece))
        elif block.prox is not None and not block.is_constraint:
            raise TypeError(
                "`regret` cannot tell the value of g from this prox. If it is a projection, "
                "wrap it in `flexjax.prox.Projection`."
            )
    return total


class _Search(NamedTuple):
    x: Vector
    y: Vector
    step: Scalar
    age: Scalar  # steps since the momentum was dropped
    least: Scalar
    idle: Array  # steps since `least` last fell
    steps: Array


def _least_cost(loss: Callable, prox: Callable, cost: Callable, start: Vector) -> Scalar:
    """The least cost that accelerated proximal gradient steps find from `start`."""

    def advance(search: _Search) -> _Search:
        x, y, step, age = search[:4]
        slope = jax.grad(loss)(y)
        new = prox(y - step * slope, step)
        bend = jnp.vdot(jax.grad(loss)(new) - slope, new - y)
        value = cost(new)
        safe = (step * bend <= square_norm(new - y)) & jnp.isfinite(value)
        age = jnp.where(jnp.vdot(y - new, new - x) > 0, 0, age + 1)
        ahead = new, new + age / (age + 3) * (new - x), 1.1 * step, age
        moved = select(safe, ahead, (x, x, step / 2, 0 * age))
        gained = value < search.least - 4 * eps(x) * jnp.abs(value)
        idle = jnp.where(gained, 0, search.idle + 1)
        return _Search(*moved, jnp.fmin(search.least, value), idle, search.steps + 1)

    step = divide(jnp.maximum(norm(start), 1), norm(jax.grad(loss)(start)), 1.0)
    zero = jnp.int32(0)
    first = _Search(start, start, step, 0 * step, jnp.full_like(step, jnp.inf), zero, zero)
    searching = lambda search: (search.idle < 200) & (search.steps < _MAX_STEPS)
    return lax.while_loop(searching, advance, first).least
