"""Best responses under constraints, each found by solving the game with the others held fixed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._flat.problem import FlatProblem
from .._losses import AbstractConstrained
from .._problem import Problem
from .._solve import solve
from .._util.arrays import Scalar, Vector
from .._util.inputs import as_arrays, cast_floats


class _Response(AbstractConstrained):
    """The optimality conditions of one player. Every other entry is drawn to where it is now."""

    game: FlatProblem
    z: Vector
    is_held: Vector  # 1 or 0; as floats, so that the Jacobian's pattern can be found under `jit`
    violation: Vector  # of each constraint at z, which is no fault of this player's

    def __call__(self, point: PyTree) -> PyTree:
        v, held = self.game.layout.flatten(point), self.is_held
        F = self.game.F(held * self.z + (1 - held) * v) - self.violation
        return self.game.layout.unflatten(held * (v - self.z) + (1 - held) * F)

    def owners(self, point: PyTree) -> np.ndarray:
        return np.zeros(self.game.layout.size, np.int32)

    def loss(self, player: int, point: PyTree, args: tuple) -> Array:
        raise NotImplementedError("Only `solve` sees this problem.")


def constrained_regret(
    problem: Problem, flat: FlatProblem, z: Vector, owners: np.ndarray
) -> Vector:
    F: Any
    F, args = cast_floats((problem.F, as_arrays(problem.args)), z.dtype)
    flat, z, count = lax.stop_gradient(flat), lax.stop_gradient(z), int(owners.max()) + 1
    error = flat.error(z, flat.F(z), z, jnp.ones((), z.dtype))
    is_inequality = flat.where(lambda prox: prox.holds_multipliers)
    violation = jnp.where(flat.where(lambda prox: prox.is_dual), error, 0)
    violation = jnp.where(is_inequality, jnp.minimum(violation, 0), violation)

    def costs(point: PyTree) -> Vector:
        pairs = zip(flat.blocks, flat.split(flat.layout.flatten(point)), strict=True)
        penalty = sum(block.prox.penalty(block.layout.unflatten(x)) for block, x in pairs)
        return jnp.stack([F.loss(player, point, args) for player in range(count)]) + penalty

    def gain(player: Array) -> Scalar:
        is_held = ((np.int32(owners) != player) & (owners >= 0)).astype(z.dtype)
        start = flat.layout.unflatten(z)
        best = solve(Problem(_Response(flat, z, is_held, violation), problem.prox, start=start))
        found = jnp.maximum(costs(start) - costs(best.value), 0)[player]
        return jnp.where(best.success, found, jnp.nan)

    return lax.stop_gradient(lax.map(gain, jnp.arange(count, dtype=jnp.int32)))
