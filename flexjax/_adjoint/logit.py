"""The derivative of a logit equilibrium, from the system that Newton's method solved for it.

There t log z + F is constant on each simplex. We write dz = Lp, where L multiplies by √z and
keeps each sum at one. Then (t + LᵀJL) p = −Lᵀ(dF + dt log z), which needs no prox, and in which
a probability that has underflowed drops out.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax

from .._flat.game import Game, as_game
from .._flat.problem import FlatProblem
from .._flat.shield import jvp_if
from .._linalg.base import Linear
from .._linalg.least_squares import LeastSquares
from .._linalg.sweep import Skew
from .._schedule.batching import scheduled
from .._schedule.branches import unless
from .._specialists.logit import coupling
from .._util.arrays import Flag, Matrix, Scalar, Vector, eps, sqrt
from .._util.matrices import dense

# `Skew` squares the condition number. Two refinements cube its error, if that is below this.
_TRUSTED_ERROR = 0.02


def logit_tangent(
    problem: FlatProblem, tangent: FlatProblem, z: Vector, step: Scalar, is_lost: Flag
) -> Vector | None:
    """dz for a game with a temperature. None if the tangent does not reach the solution."""
    game = _game(problem)
    strategies = problem.split(z)

    def costs(problem: FlatProblem) -> list[Vector]:
        players = zip(problem.split(problem.F(z)), strategies, problem.proxes, strict=True)
        return [F + p.temperature * jnp.log(jnp.where(x > 0, x, 1)) for F, x, p in players]  # pyright: ignore

    changes = jvp_if(~is_lost, costs, (problem,), (tangent,))
    if all(change is None for change in changes):
        return None
    changes = [
        jnp.zeros_like(x) if d is None else d for d, x in zip(changes, strategies, strict=True)
    ]
    # In units of √t the system is the identity plus a skew matrix. The floor is that of the prox.
    roots = [jnp.sqrt(jnp.maximum(p.temperature, eps(z) / 64 / step)) for p in game[1:]]
    left, right = (sqrt(x) / root for x, root in zip(strategies, roots, strict=True))
    K = left[:, None] * coupling(dense(game.operator.A), *strategies) * right[None]
    inverse = scheduled(_inverse, lax.stop_gradient(K), is_steady=True)

    def system(p: Vector) -> Vector:
        first, second = problem.split(p)
        return p + jnp.concatenate([K @ second, -first @ K])

    def solve(apply: Linear, b: Vector, transposed: bool) -> Vector:
        rough = lambda b: b @ inverse if transposed else inverse @ b
        p = rough(b)
        for _ in range(2):
            p += rough(b - apply(p))
        return p

    scales = jnp.concatenate([left, right])
    b = jnp.concatenate([d - x @ d for d, x in zip(changes, strategies, strict=True)])
    p = lax.custom_linear_solve(
        system, -scales * b, partial(solve, transposed=False), partial(solve, transposed=True)
    )
    moves = zip(problem.split(scales * p), strategies, strict=True)
    return jnp.concatenate([move - x * jnp.sum(move) for move, x in moves])


def _game(problem: FlatProblem) -> Game:
    game = as_game(problem)
    assert game is not None
    return game


def _inverse(K: Matrix) -> Matrix:
    def by_pivoting() -> Matrix:
        first, second = (jnp.eye(size, dtype=K.dtype) for size in K.shape)
        matrix = jnp.block([[first, K], [-K.T, second]])
        return LeastSquares(matrix, jnp.ones(len(matrix), K.dtype)).inverse

    return unless(eps(K) * jnp.sum(K * K) <= _TRUSTED_ERROR, Skew(K).inverse, by_pivoting)
