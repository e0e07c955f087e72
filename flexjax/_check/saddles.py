"""Find the players who sit where their own loss is flat, but curves downward."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._flat.problem import FlatProblem
from .._problem import Problem
from .._util.arrays import Scalar, Vector, eps
from ..measures import curvature, natural_residual

_KRYLOV_SIZE = 24


@eqx.filter_jit
def _curvature(problem: FlatProblem, v: Vector, own: Vector, move: Vector, step: Scalar) -> Vector:
    """The second derivative of a player's loss plus g, along the moves that the prox allows.

    It is taken by central differences of the prox's input v, and times the step γ.
    """
    slope = lambda fn, at, move: (fn(at + move) - fn(at - move)) / 2
    prox = lambda v: problem.prox(v, step)
    free = own * slope(prox, v, move)
    image_of_move = own * (step * slope(problem.F, prox(v), free) + move - free)
    return own * slope(prox, v, image_of_move)


def constrained_players_at_saddles(problem: Problem, value: PyTree, lipschitz: float) -> list[int]:
    """Away from a solution the multipliers mean nothing, and so does the curvature."""
    curvatures = curvature(problem, value)
    size = max(np.abs(x).max(initial=0) for x in jax.tree.leaves(value))
    residual = natural_residual(problem, value, 1 / (lipschitz or 1))
    if not residual <= eps(curvatures) ** 0.5 * lipschitz * size:
        return []
    return np.flatnonzero(curvatures < -100 * eps(curvatures) * lipschitz).tolist()


def players_at_saddles(
    problem: FlatProblem, z: np.ndarray, owners: np.ndarray, lipschitz: float, seed: int
) -> list[int]:
    rng, step = np.random.default_rng(seed), jnp.asarray(1 / (lipschitz or 1), z.dtype)
    push = step * problem.F(jnp.asarray(z))
    v, found = jnp.asarray(z) - push, []
    residual = np.asarray(z - problem.prox(v, step), float)
    for player in range(owners.max() + 1):
        own = owners == player
        reach = eps(z) ** 0.3 * (np.linalg.norm(z[own]) or np.linalg.norm(z) or 1)
        if not np.linalg.norm(residual[own]) <= 0.01 * reach:
            continue  # The player's loss is not flat here.
        basis, images, vector = np.zeros((0, own.sum())), [], np.zeros(own.sum())
        for _ in range(min(own.sum(), _KRYLOV_SIZE)):
            vector = vector / (np.linalg.norm(vector) or 1) + 1e-6 * rng.standard_normal(
                len(vector)
            )
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
            basis, move = np.vstack([basis, vector / np.linalg.norm(vector)]), np.zeros_like(z)
            move[own] = reach * basis[-1]
            image = _curvature(problem, v, jnp.asarray(own, z.dtype), jnp.asarray(move), step)
            images.append(vector := np.asarray(image, float)[own] / reach)
        projected = basis @ np.array(images).T
        if np.isfinite(projected).all():
            curvatures = np.linalg.eigvalsh(projected + projected.T) / 2
            if curvatures[0] < -max(0.01 * curvatures[-1], 10 * eps(z) ** 0.7):
                found.append(player)
    return found
