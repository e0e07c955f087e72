"""The shortest vector in F + ∂g(z), for the proxes where it has a closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._util.arrays import Scalar, Vector, divide, eps, norm
from ._balls import Ball
from ._base import AbstractProx, along_pairs
from ._box_sum import BoxSum, project_box_sum
from ._group import GroupLasso
from ._linear import AffineSet, HalfSpace, Hyperplane, matching
from ._separable import box_residual
from ._simplex import Simplex


def least_residual(prox: Any, z: PyTree, F: PyTree) -> PyTree:
    """F + ξ for the best ξ ∈ ∂g(z). Where g is a constraint, z must satisfy it."""
    if prox is None:
        return F
    if getattr(prox, "_is_entrywise", False):
        return prox._quick_residual(z, F)
    if isinstance(prox, Hyperplane | AffineSet):
        return jax.tree.map(jnp.subtract, prox(jax.tree.map(jnp.add, z, F)), prox(z))
    if isinstance(prox, Simplex):
        return along_pairs(lambda z, F: _box_sum(z, F, 0.0, jnp.inf), z, F, prox.axis)
    if isinstance(prox, BoxSum):
        return along_pairs(lambda z, F: _box_sum(z, F, *prox._bounds(z)), z, F, prox.axis)
    if isinstance(prox, GroupLasso):
        return along_pairs(_group, z, F, prox.axis, prox.weight)
    if isinstance(prox, HalfSpace):
        face = lambda z, F, b: _face(z, F, matching(prox.normal, z, "normal"), b)
        return along_pairs(face, z, F, prox.axis, prox.offset)
    if isinstance(prox, Ball) and prox.norm == 2:
        sphere = lambda z, F, r: jnp.where(r == 0, 0, _face(z, F, z, r * r))
        return along_pairs(sphere, z, F, prox.axis, prox.radius)
    if isinstance(prox, Ball) and prox.norm == jnp.inf:
        return along_pairs(lambda z, F, r: box_residual(z, F, -r, r), z, F, prox.axis, prox.radius)
    name = f"this `{type(prox).__name__}`" if isinstance(prox, AbstractProx) else "a function"
    raise TypeError(
        f"The tangent residual has no closed form for {name} as the prox. It lies between "
        "`natural_residual` and `solution.residual`."
    )


def _box_sum(z: Vector, F: Vector, lower: Any, upper: Any) -> Vector:
    """Minus the projection of −F onto the feasible directions."""
    down, up = (
        jnp.where(stuck, 0, jnp.full_like(z, jnp.inf)) for stuck in (z <= lower, z >= upper)
    )
    return -project_box_sum(-F, -down, up, jnp.zeros((), z.dtype))


def _group(z: Vector, F: Vector, weight: Scalar) -> Vector:
    at_zero = F * jnp.maximum(1 - divide(weight, norm(F)), 0)
    return jnp.where(norm(z) == 0, at_zero, F + weight * divide(z, norm(z)))


def _face(z: Vector, F: Vector, normal: Vector, offset: Scalar) -> Vector:
    """For ⟨normal, z⟩ ≤ offset, which counts as tight to within rounding."""
    tight = jnp.vdot(normal, z) >= offset - 16 * eps(z) * norm(normal) * norm(z)
    push = divide(jnp.minimum(jnp.vdot(normal, F), 0), jnp.vdot(normal, normal))
    return F - jnp.where(tight, push, 0) * normal
