"""Sets cut out by linear equations and inequalities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.platform import full_precision
from .._util.arrays import Matrix, Scalar, Vector, divide, eps, norm
from .._util.inputs import real_array, require
from .._util.matrices import dense
from ._base import AbstractProx, along, along_pairs, nan_unless, parameter


def matching(tree: PyTree, like: Vector, name: str) -> Vector:
    """A parameter with one entry for each of `like`, or one for all."""
    vector = jnp.concatenate([jnp.asarray(x, like.dtype).ravel() for x in jax.tree.leaves(tree)])
    if vector.size not in (1, like.size):
        raise ValueError(f"`{name}` has {vector.size} entries, but the unknown has {like.size}.")
    return jnp.broadcast_to(vector, like.shape)


def face_residual(z: Vector, F: Vector, normal: Vector, offset: Scalar) -> Vector:
    """For ⟨normal, z⟩ ≤ offset, which counts as tight to within rounding."""
    tight = jnp.vdot(normal, z) >= offset - 16 * eps(z) * norm(normal) * norm(z)
    push = divide(jnp.minimum(jnp.vdot(normal, F), 0), jnp.vdot(normal, normal))
    return F - jnp.where(tight, push, 0) * normal


class _AbstractAffine(AbstractProx):
    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        """The part of F that runs along the set."""
        return jax.tree.map(jnp.subtract, self(jax.tree.map(jnp.add, z, F)), self(z))


class _AbstractPlane(AbstractProx):
    normal: PyTree
    offset: Array
    axis: int | None = eqx.field(static=True)

    def __init__(self, normal: PyTree, offset: ArrayLike = 0.0, *, axis: int | None = None) -> None:
        self.normal, self.offset = (parameter(normal, "normal"), parameter(offset, "offset"))
        self.axis = axis
        nonzero = lambda *leaves: sum((x != 0).sum() for x in leaves) > 0
        require(nonzero, *jax.tree.leaves(self.normal), message="`normal` must not be zero.")

    def _project(self, v: PyTree, one_sided: bool) -> PyTree:
        def project(x: Vector, offset: Scalar) -> Vector:
            normal = matching(self.normal, x, "normal")
            size = norm(normal)
            unit = normal / size
            for _ in range(2):  # the second pass removes the rounding of a distant point
                excess = jnp.vdot(unit, x) - jnp.where(offset == jnp.inf, 0, offset) / size
                moves = (excess > 0) & (offset < jnp.inf) if one_sided else True
                x = x - jnp.where(moves, excess, 0) * unit
            return nan_unless(offset <= jnp.inf if one_sided else offset < jnp.inf, x)

        return along(project, v, self.axis, self.offset)


class HalfSpace(_AbstractPlane):
    """The constraint ⟨normal, z⟩ ≤ offset.

    Args:
        normal: Shaped like z, or like one slice of it.
        offset: A number. With an axis it may hold one entry per slice.
        axis: Constrain each slice along this axis. By default all entries form one vector.
    """

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._project(v, one_sided=True)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        face = lambda z, F, b: face_residual(z, F, matching(self.normal, z, "normal"), b)
        return along_pairs(face, z, F, self.axis, self.offset)


class Hyperplane(_AbstractPlane, _AbstractAffine):
    """The constraint ⟨normal, z⟩ = offset. Its arguments are those of `HalfSpace`."""

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._project(v, one_sided=False)


class AffineSet(_AbstractAffine):
    """The constraint Az = b. Redundant rows are fine.

    It stores a dense pseudo-inverse of A. For a large or sparse A, use
    `problems.constrained` with `eq`.

    Args:
        A: A matrix with one column for each entry of z, or of one slice.
        b: A vector with one entry for each row of A.
        axis: Constrain each slice along this axis. By default all entries form one vector.
    """

    _A: Matrix
    _b: Vector
    _inverse: Matrix
    axis: int | None = eqx.field(static=True)

    @full_precision()
    def __init__(self, A: Any, b: Any, *, axis: int | None = None) -> None:
        A, b = real_array(A, "A", ndim=2), real_array(b, "b", ndim=1)
        if A.shape[0] != len(b):
            raise ValueError(f"`A` has {A.shape[0]} rows, but `b` has {len(b)} entries.")
        with jax.ensure_compile_time_eval():  # so that constants are checked under `jit` too
            A = dense(A)
            # Unit rows keep an equation in small units from being taken for a redundant one.
            size = lax.stop_gradient(jnp.max(jnp.abs(A), axis=1))
            size = jnp.where(size > 0, size, 1)
            self._A, self._b, self.axis = (A / size[:, None], jnp.asarray(b, A.dtype) / size, axis)
            inverse = jnp.linalg.pinv(self._A)
            miss = norm(self._A @ (inverse @ self._b) - self._b)
            consistent = miss <= eps(A) ** 0.5 * norm(self._b)
        message = "The affine set is empty: the equations `A z = b` contradict each other."
        self._inverse = nan_unless(require(lambda x: x, consistent, message=message), inverse)

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def project(x: Vector) -> Vector:
            A, b, inverse = (jnp.asarray(p, x.dtype) for p in (self._A, self._b, self._inverse))
            if A.shape[1] != x.size:
                raise ValueError(
                    f"`A` has {A.shape[1]} columns, but the unknown has {x.size} entries."
                )
            for _ in range(2):  # the second pass removes the rounding of a distant point
                x = x - inverse @ (A @ x - b)
            return x

        return along(project, v, self.axis)
