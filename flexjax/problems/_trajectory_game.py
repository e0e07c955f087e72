"""Games among players who each steer their own state."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._jax.platform import full_precision
from .._losses import AbstractConstrained, inside_domain
from .._problem import Problem
from .._success import default_rtol
from .._util.arrays import irregular
from .._util.inputs import as_arrays, cast_floats, real_array, require_callable, stated_dtype
from ..prox._separable import Box, FreeMultipliers, Multipliers, NonNegative
from ._constrained import evaluated, without_infinity

_MARGIN = 4  # times the default `rtol`, as a share of a row's terms


class Plan(NamedTuple):
    """The unknown of a `trajectory_game`."""

    x: PyTree  # the states after each step: (players, horizon, n), or (horizon, n) for each player
    u: PyTree  # the controls, likewise
    eq: PyTree  # the multipliers of the dynamics, shaped like x
    ineq: PyTree  # those of the shared constraints, with time first; None without them

    def shifted(self) -> "Plan":
        """The plan without its first step, and with its last repeated: the next warm start."""

        def shift(axis: int) -> Callable[[Array], Array]:
            later = lambda x: np.minimum(np.arange(x.shape[axis]) + 1, x.shape[axis] - 1)
            return lambda x: jnp.take(x, later(x), axis)

        # A plan that `vmap` has returned has the axes of its batch in front.
        batch_axes = self.x[0].ndim - 2 if isinstance(self.x, tuple) else self.x.ndim - 3
        x, u, eq = jax.tree.map(shift(-2), self[:3])
        return Plan(x, u, eq, jax.tree.map(shift(batch_axes), self.ineq))


jax.export.register_namedtuple_serialization(Plan, serialized_name="flexjax.Plan")


class Trajectories(AbstractConstrained):
    dynamics: Callable[..., Array] | tuple[Callable[..., Array], ...]
    costs: Callable[..., Array]
    ineq: Callable[..., PyTree] | None
    x0: PyTree
    margins: PyTree = None  # by which rows that no control reaches may be violated

    def next_states(self, x: PyTree, u: PyTree, args: tuple) -> PyTree:
        """For all players at one step."""
        move = lambda f, x, u: jnp.asarray(f(x, u, *args)).astype(x.dtype)
        if isinstance(self.dynamics, tuple):
            return tuple(map(move, self.dynamics, x, u))
        return jax.vmap(lambda x, u: move(self.dynamics, x, u))(x, u)

    def rollout(self, u: PyTree, args: tuple) -> PyTree:
        advance = lambda x, u: (self.next_states(x, u, args),) * 2
        return _time_second_last(lax.scan(advance, self.x0, _time_first(u))[1])

    def rows(self, x: PyTree, u: PyTree, args: tuple) -> PyTree:
        """The shared constraints, with time first."""
        ineq = self.ineq
        if ineq is None:
            return None
        of_step = lambda x, u, t: without_infinity(evaluated(lambda x: ineq(x, u, t, *args), x))
        rows = jax.tree.map(lambda row: row.astype(_dtype(x)), _over_time(of_step, x, u))
        return rows if self.margins is None else jax.tree.map(jnp.subtract, rows, self.margins)

    def step_costs(self, x: PyTree, u: PyTree, t: Array, args: tuple) -> Array:
        """One number for each player. A single player's may come without an axis."""
        return jnp.atleast_1d(jnp.asarray(self.costs(x, u, t, *args))).astype(_dtype(x))

    def __call__(self, plan: Plan, *args: Any) -> Plan:
        if not isinstance(plan, Plan):
            raise ValueError(
                "A `trajectory_game` also solves for states and multipliers. Leave `z0` out of "
                "`solve`, or pass an earlier `solution.value`."
            )

        def constraints(x: PyTree, u: PyTree) -> tuple[PyTree, PyTree]:
            start = lambda x0, x: jnp.concatenate([x0[..., None, :], x[..., :-1, :]], axis=-2)
            move = lambda x, u, _: self.next_states(x, u, args)
            reached = _time_second_last(_over_time(move, jax.tree.map(start, self.x0, x), u))
            return jax.tree.map(jnp.subtract, x, reached), self.rows(x, u, args)

        values, pull = jax.vjp(constraints, plan.x, plan.u)
        own = _over_time(lambda x, u, t: self._own_gradients(x, u, t, args), plan.x, plan.u)
        field = jax.tree.map(jnp.add, _time_second_last(own), pull((plan.eq, plan.ineq)))
        return Plan(*field, *jax.tree.map(jnp.negative, values))

    def _own_gradients(self, x: PyTree, u: PyTree, t: Array, args: tuple) -> tuple[PyTree, PyTree]:
        """Of each player's cost at one step, in their own state and control."""
        costs, pull = jax.vjp(lambda x, u: self.step_costs(x, u, t, args), x, u)
        every = jax.vmap(pull)(jnp.eye(len(costs), dtype=costs.dtype))
        if isinstance(x, tuple):
            own = tuple(tuple(slopes[k] for k, slopes in enumerate(part)) for part in every)
        else:
            own = tuple(jnp.einsum("iin->in", part) for part in every)
        return inside_domain(costs, own)

    def loss(self, player: int, point: Plan, args: tuple) -> Array:
        costs = _over_time(lambda x, u, t: self.step_costs(x, u, t, args), point.x, point.u)
        return jnp.sum(costs[:, player])

    def owners(self, point: Plan) -> np.ndarray:
        """The dynamics' multipliers belong to the player whose state they move."""

        def of_players(part: PyTree) -> list[np.ndarray]:
            size = lambda k: part[k].size if isinstance(part, tuple) else part.size // len(part)
            return [np.full(size(k), k) for k in range(len(part))]

        shared = np.full(sum(x.size for x in jax.tree.leaves(point.ineq)), -1)
        return np.concatenate([*(x for part in point[:3] for x in of_players(part)), shared])

    def stages(self, point: Plan) -> np.ndarray:
        times = lambda x, axis: np.indices(x.shape)[axis].ravel()
        own = [times(x, -2) for x in jax.tree.leaves(point[:3])]
        return np.concatenate([*own, *(times(x, 0) for x in jax.tree.leaves(point.ineq))])


def _dtype(x: PyTree) -> np.dtype:
    return jax.tree.leaves(x)[0].dtype


def _time_first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), tree)


def _time_second_last(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), tree)


def _over_time(fn: Callable[[PyTree, PyTree, Array], PyTree], x: PyTree, u: PyTree) -> PyTree:
    """`fn(x, u, t)` for every step, with time first."""
    times = jnp.arange(jax.tree.leaves(u)[0].shape[-2], dtype=jnp.int32)
    return jax.vmap(fn)(_time_first(x), _time_first(u), times)


@full_precision()
def trajectory_game(
    dynamics: Callable[..., Array] | Sequence[Callable[..., Array]],
    costs: Callable[..., Array],
    x0: Any,
    u0: Any,
    *,
    ineq: Callable[..., PyTree] | None = None,
    state_prox: Any = None,
    control_prox: Any = None,
    args: tuple[Any, ...] = (),
) -> Problem:
    """Each player picks a sequence of controls that minimises their own cost, given the others'.

    Success means a local open-loop equilibrium. One player is optimal control. The value has `.x`,
    the states after each step, and `.u`, the controls, as (players, horizon, size). `.eq` is shaped
    like `.x` and multiplies x⁺ − dynamics, and `.ineq` has time first. `.shifted()` drops the first
    step of each and repeats the last, which warm-starts a receding horizon.

    For players of different kinds, `dynamics`, `x0` and `u0` are sequences with one entry for each
    player. The states and controls are then tuples everywhere else too.

    Args:
        dynamics: `dynamics(x, u, *args)` takes one player's state and control, both vectors, and
            returns their next state.
        costs: `costs(x, u, t, *args)` takes all players' controls at step t and their states after
            it, and returns each player's cost. These are summed over t, a traced integer from 0.
        x0: The first states, as (players, n).
        u0: A guess of the controls, as (players, horizon, m). Its rollout is the problem's `start`.
        ineq: `ineq(x, u, t, *args)` ≤ 0 at each step, with one multiplier for all players. It
            returns any pytree of arrays.
        state_prox: A `prox.Box` on the states, or a sequence with a box or `None` for each player.
        control_prox: The same for the controls.
        args: Further arguments to all three functions.
    """
    if not isinstance(args, tuple):
        raise TypeError("`args` must be a tuple. For one argument write `args=(x,)`.")
    require_callable(costs, "costs", "costs(x, u, t, *args)")
    if ineq is not None:
        require_callable(ineq, "ineq", "ineq(x, u, t, *args)")
    dtype = stated_dtype(*jax.tree.leaves((x0, u0), is_leaf=_is_data))
    moves, x0, u0 = _checked_players(dynamics, x0, u0)
    x0, u0, args = cast_floats((x0, u0, as_arrays(args)), dtype)
    F = cast_floats(Trajectories(moves, costs, ineq, x0), dtype)
    _require_shapes(F, u0, args)

    x, is_fixed, margins = _start(F, u0, args)
    states, controls = (
        _bounds(state_prox, x, "state_prox"),
        _bounds(control_prox, u0, "control_prox"),
    )
    margin = _MARGIN * default_rtol(dtype)
    size = lambda x: jnp.max(jnp.abs(x), axis=-2, keepdims=True)
    leeway = jax.tree.map(lambda x, fixed: jnp.where(fixed, margin * size(x), 0), x, is_fixed)
    box = None if states is None else Box(*_widened(states, leeway))
    prox = Plan(box, controls and Box(*controls), FreeMultipliers(), ineq and Multipliers())
    start = Plan(x, u0, *jax.tree.map(jnp.zeros_like, (x, margins)))
    F = dataclasses.replace(F, margins=jax.tree.map(lambda terms: margin * terms, margins))
    return Problem(F, prox, args=args, start=start)


def _is_data(x: Any) -> bool:
    """A list of numbers follows the precision of the other inputs."""
    return isinstance(x, list) and not any(map(eqx.is_array, jax.tree.leaves(x)))


def _checked_players(dynamics: Any, x0: Any, u0: Any) -> tuple[Any, PyTree, PyTree]:
    if callable(dynamics):
        x0, u0 = _array(x0, "x0", "players, n"), _array(u0, "u0", "players, horizon, m")
        counts, horizons = (len(x0), len(u0)), {u0.shape[1]}
    else:
        if not (isinstance(dynamics, Sequence) and dynamics and all(map(callable, dynamics))):
            raise TypeError(
                "`dynamics` must be a function `dynamics(x, u, *args)`, or a sequence with one for "
                "each player."
            )
        dynamics = tuple(dynamics)
        x0 = tuple(_array(x, f"x0[{k}]", "n") for k, x in enumerate(x0))
        u0 = tuple(_array(u, f"u0[{k}]", "horizon, m") for k, u in enumerate(u0))
        counts, horizons = (len(x0), len(u0), len(dynamics)), {len(u) for u in u0}
    if len(set(counts)) > 1:
        found = zip(("`x0`", "`u0`", "`dynamics`"), counts, strict=False)
        raise ValueError(
            f"The numbers of players disagree: {', '.join(f'{a} has {b}' for a, b in found)}."
        )
    if len(horizons) > 1 or 0 in horizons:
        raise ValueError(
            f"`u0` sets the horizon, which must be the same for all players and at least 1, but it "
            f"gives {' and '.join(map(str, sorted(horizons)))}."
        )
    return dynamics, x0, u0


def _array(x: Any, name: str, axes: str) -> Array:
    x, names = real_array(x, name, empty=True), axes.split(", ")
    if x.ndim != len(names) or any(
        n == 0 for n, a in zip(x.shape, names, strict=True) if a != "horizon"
    ):
        raise ValueError(f"`{name}` must have shape ({axes}), but has {x.shape}.")
    return x


def _require_shapes(F: Trajectories, u0: PyTree, args: tuple) -> None:
    shapes = lambda tree: jax.tree.map(np.shape, tree)

    def one_step() -> tuple[PyTree, Array]:
        x, u = (
            jax.tree.map(jnp.asarray, F.x0),
            jax.tree.map(lambda u: jnp.asarray(u)[..., 0, :], u0),
        )
        moved = F.next_states(x, u, args)
        if shapes(moved) != shapes(x):
            raise ValueError(
                f"`dynamics` must keep the shape of the state, but turns {shapes(x)} for all "
                f"players into {shapes(moved)}."
            )
        return moved, F.step_costs(x, u, jnp.int32(0), args)

    if (shape := jax.eval_shape(one_step)[1].shape) != (len(F.x0),):
        raise ValueError(
            f"`costs` must return one number for each of the {len(F.x0)} players, but returns "
            f"shape {shape}."
        )


def _start(F: Trajectories, u0: PyTree, args: tuple) -> tuple[PyTree, PyTree, PyTree]:
    """The rollout of u0, the states that no control reaches, and the terms of such constraints.

    Such a row, as a distance after the first step, is decided by x0. In a receding horizon the last
    plan met it only to the tolerance, so it needs that much room, or no plan would be feasible.
    """
    arrays, rest = eqx.partition((F, u0, args), eqx.is_array)
    F, u0, args = eqx.combine(lax.stop_gradient(arrays), rest)
    mixed = lambda tree, k: jax.tree.map(lambda x: irregular(x.ravel(), k).reshape(x.shape), tree)
    rows = lambda x, u: F.rows(x, u, args)
    reached = lambda u: (x := F.rollout(u, args), rows(x, u))
    # At u0 itself a slope can vanish by chance, as that of steering does at rest.
    nearby = jax.tree.map(lambda u, noise: u + 0.01 * noise, u0, mixed(u0, 1))
    changes = jax.jvp(reached, (nearby,), (mixed(u0, 2),))[1]
    states, constraints = jax.tree.map(lambda change: change == 0, changes)

    x = F.rollout(u0, args)
    along = lambda k: jax.jvp(
        lambda x: rows(x, u0), (x,), (jax.tree.map(jnp.multiply, x, mixed(x, k)),)
    )[1]
    terms = lambda fixed, *moves: jnp.where(
        fixed, jnp.nan_to_num(jnp.max(jnp.abs(jnp.stack(moves)), 0), posinf=0), 0
    )
    return x, states, jax.tree.map(terms, constraints, along(1), along(2), along(3))


def _bounds(prox: Any, like: PyTree, name: str) -> tuple[PyTree, PyTree] | None:
    """The lower and the upper bounds, each shaped `like` all players' states or controls."""
    if prox is None:
        return None
    each = list(prox) if isinstance(prox, Sequence) else [prox]
    if not all(x is None or isinstance(x, Box | NonNegative) for x in each):
        raise TypeError(
            f"`{name}` must be a `flexjax.prox.Box`, or a sequence with one box or `None` for each "
            "player. State other constraints through `ineq`."
        )
    if isinstance(prox, Sequence) and len(each) != len(like):
        raise ValueError(f"`{name}` has {len(each)} entries, but there are {len(like)} players.")

    def fitted(box: Any, side: int, x: Any) -> Array:
        bound = (box or Box()).bounds()[side]
        try:
            return jnp.broadcast_to(jnp.asarray(bound, x.dtype), x.shape)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The bounds of `{name}` do not broadcast to shape {x.shape}."
            ) from error

    def of_side(side: int) -> PyTree:
        if len(each) == 1 and not isinstance(like, tuple):
            return fitted(each[0], side, like)
        parts = tuple(fitted(each[k % len(each)], side, like[k]) for k in range(len(like)))
        return parts if isinstance(like, tuple) else jnp.stack(parts)

    return of_side(0), of_side(1)


def _widened(bounds: tuple[PyTree, PyTree], leeway: PyTree) -> tuple[PyTree, PyTree]:
    leeway = jax.tree.map(lambda x: jnp.nan_to_num(x, posinf=0), leeway)
    return jax.tree.map(jnp.subtract, bounds[0], leeway), jax.tree.map(jnp.add, bounds[1], leeway)
