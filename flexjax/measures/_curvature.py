"""How each player's loss curves at a point, along the moves that the constraints leave open."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._flat.flatten import flatten
from .._flat.problem import FlatProblem
from .._flat.widening import as_float64, widened_problem
from .._jax.float64 import in_float64
from .._jax.platform import full_precision
from .._kinds.programs.bounds import model_of
from .._losses import owners_of
from .._problem import Problem
from .._util.arrays import Mask, Matrix, Scalar, Vector, divide, eps, irregular

_ROUNDINGS = 16  # of its terms, within which a constraint counts as active or as redundant


@full_precision()
def curvature(problem: Problem, value: PyTree) -> Float[Array, " players"]:
    """For each player, the least curvature of their loss along the moves that are open to them.

    This is the least eigenvalue of the Hessian of the player's Lagrangian, in your units, among the
    moves of their own unknowns that keep the active constraints and bounds. It is +inf if no move
    is left. At a solution, a negative one means that the player gains by a small move, and a
    positive one that they do not, unless some active constraint has a multiplier of zero.

    It works in float64 on dense matrices, one player at a time, and has no derivative.

    Args:
        problem: Built from losses, with or without constraints. Its proxes must be boxes or `None`.
        value: A point such as `solution.value`, with its multipliers if there are constraints.
    """
    flat, value = flatten(problem, value)
    owners = owners_of(problem.F, value)
    if owners is None or not flat.has_boxes:
        raise TypeError(
            "`curvature` needs the players' losses, and proxes that are `None`, `NonNegative` or "
            "`Box`: build the problem with `nash`, `composite` or `minimax`, and state other "
            "constraints through `constrained`."
        )
    is_dual = np.repeat([x.is_dual for x in flat.proxes], [x.layout.size for x in flat.blocks])
    places = [np.flatnonzero((owners == k) & ~is_dual) for k in range(owners.max() + 1)]
    width = max(map(len, places))
    padded = np.array(
        [np.pad(x, (0, width - len(x)), constant_values=-1) for x in places], np.int32
    )
    rows = np.flatnonzero(is_dual).astype(np.int32)
    return _measured(flat, flat.layout.flatten(value), padded, rows, owners[rows])


@eqx.filter_jit
def _measured(flat: FlatProblem, z: Vector, places: np.ndarray, *rest: np.ndarray) -> Vector:
    like = jax.ShapeDtypeStruct((len(places),), z.dtype)
    args = lax.stop_gradient((flat, z, places, *rest))
    return in_float64(_least_curvatures, *args, like=like, effects=flat.effects)  # pyright: ignore


def _least_curvatures(
    flat: FlatProblem,
    z: Vector,
    places: Int[Array, "players width"],
    rows: Int[Array, " rows"],
    row_owners: Int[Array, " rows"],
) -> Vector:
    """`places` holds each player's entries of z, padded with −1, and `rows` the multipliers'."""
    rounding, model, z = _ROUNDINGS * eps(z), model_of(widened_problem(flat)), as_float64(z)
    F, push = jax.linearize(model.F, z)
    terms = jnp.max(jnp.abs(lax.map(push, z[None] * _signs(z))), axis=0)
    is_inside = (z > model.lower) & (z < model.upper)
    is_active = (is_inside | (rounding * terms >= F))[rows]

    def of_player(player: Array) -> Scalar:
        own = places[player]
        is_free = (own >= 0) & is_inside[own]
        columns = _columns(push, z, jnp.where(is_free, own, -1))
        binds = is_active & ((row_owners == player) | (row_owners < 0))
        hessian = jnp.where(is_free[:, None], columns[own], 0)
        return _least_eigenvalue(
            hessian, jnp.where(binds[:, None], columns[rows], 0), is_free, rounding
        )

    return lax.map(of_player, jnp.arange(len(places), dtype=jnp.int32))


def _signs(z: Vector) -> Matrix:
    """Moving z with mixed signs changes each row by about the size of its terms."""
    return jnp.stack([irregular(z, k) for k in (1, 2, 3)])


def _columns(push: Callable[[Vector], Vector], z: Vector, places: Array) -> Matrix:
    return jax.vmap(push, out_axes=1)(jax.nn.one_hot(places, z.size, dtype=z.dtype))


def _least_eigenvalue(hessian: Matrix, rows: Matrix, is_free: Mask, rounding: float) -> Scalar:
    """On the null space of the rows, among the entries that are free."""
    rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
    rows = jnp.concatenate([rows, jnp.diag((~is_free).astype(rows.dtype))])
    _, slopes, basis = jnp.linalg.svd(rows, full_matrices=False)
    is_open = slopes <= rounding * max(1, len(hessian) ** 0.5 / _ROUNDINGS)
    basis = jnp.where(is_open[:, None], basis, 0)
    reduced = basis @ hessian @ basis.T
    # The closed directions get an eigenvalue above all the real ones.
    above = jnp.where(is_open, 0, 2 * jnp.linalg.norm(reduced))
    least = jnp.linalg.eigvalsh(reduced + jnp.diag(above))[0]
    return jnp.where(jnp.any(is_open), least, jnp.inf)
