"""The optimality conditions of players who each steer their own state over a horizon.

Players of one kind are stacked in one array, and players of several kinds are a tuple. Either way
time is the second last axis, so `jax.tree.map` serves both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .constrained import AbstractConstrained, evaluated, without_infinity
from .players import inside_domain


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
