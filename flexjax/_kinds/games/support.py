"""The exact Nash equilibrium of a finite game, from a profile near it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._flat.problem import FlatProblem
from ..._jax.one_kernel import LARGEST_INLINED
from ..._linalg.dense import factorise
from ..._util.arrays import Scalar, Vector, eps, norm, repeat
from ...prox._simplex import project_simplex

_STEPS = 6


def nash_near(problem: FlatProblem, z: Vector, step: Scalar) -> tuple[Vector, Scalar]:
    """Newton's method on the support; the profile, and its error beside the payoffs in play.

    Ties make the equations singular, so the steps are damped (Levenberg 1944).
    """
    one = jnp.ones((), z.dtype)
    project = lambda v: jnp.concatenate([project_simplex(x, one) for x in problem.split(v)])
    response = lambda z: project(z - step * problem.F(z))
    identity = jnp.eye(z.size, dtype=z.dtype)

    def newton(_: Array, z: Vector) -> Vector:
        J, r = identity - jax.jacfwd(response)(z), z - response(z)
        damping = (0.01 * norm(r) + eps(z) ** 0.6) * identity
        # This runs seldom, so a slower factorisation is worth it to keep the path in one kernel.
        system = factorise(jnp.block([[damping, J], [J.T, -damping]]), 2 * LARGEST_INLINED)
        return z - system.solve(jnp.concatenate([r, 0 * r]))[z.size :]

    z = response(repeat(_STEPS, newton, z))
    z = jnp.where(z > 8 * eps(z), z, 0)
    z = jnp.concatenate([x / jnp.sum(x) for x in problem.split(z)])
    players = zip(problem.split(z), problem.split(problem.F(z)), strict=True)
    regrets = [(x @ (F - jnp.min(F))) / (1 / step + jnp.abs(x @ F)) for x, F in players]
    # Between two nearly tied actions the regret is tiny however they are mixed.
    return z, jnp.maximum(jnp.max(jnp.stack(regrets)), jnp.max(jnp.abs(z - response(z))))
