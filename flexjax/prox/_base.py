"""What all prox objects share: how they meet pytrees, axes and invalid parameters."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._util.inputs import as_arrays, default_dtype, float_dtype, real_array
from .._util.layout import Layout, is_unknown


class AbstractProx(eqx.Module):
    """The map `prox(v, step)` = argmin over z of `step` g(z) + ‖z − v‖²/2."""

    is_penalty: ClassVar[bool] = False
    is_entrywise: ClassVar[bool] = False  # It treats each entry alone.
    is_free: ClassVar[bool] = False  # g is 0.
    is_simplex: ClassVar[bool] = False  # g is a simplex with a `total` and a `temperature`.
    holds_multipliers: ClassVar[bool] = False  # It acts on multipliers of inequalities.
    is_dual: ClassVar[bool] = False  # It acts on multipliers of constraints of any kind.
    has_quick_residual: ClassVar[bool] = False
    has_bounds: ClassVar[bool] = False  # `bounds` says all about g.

    @abc.abstractmethod
    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """Apply the prox. A projection ignores `step`."""

    @property
    def is_constraint(self) -> bool:
        return not self.is_penalty

    @property
    def runs_user_code(self) -> bool:
        return False

    @property
    def slice_axis(self) -> int | None:
        """The axis of the slices that the prox treats apart. None if there are none."""
        return getattr(self, "axis", None)

    def least_residual(self, z: PyTree, F: PyTree) -> PyTree:
        """The shortest vector in F + ∂g(z), for a feasible z."""
        raise TypeError(
            "The tangent residual has no closed form for this prox. It lies between "
            "`natural_residual` and `solution.residual`."
        )

    def quick_residual(self, z: PyTree, F: PyTree) -> PyTree:
        """With `has_quick_residual`: a short vector in F + ∂g(z), for one pass over z."""
        return self.least_residual(z, F)

    def bounds(self) -> tuple[PyTree, PyTree]:
        """The least and the most of each entry or, for a penalty, of g's slope in that entry."""
        raise NotImplementedError

    def validate(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        """Raise if the parameters are invalid for an unknown with leaves of these shapes."""

    def penalty(self, z: PyTree) -> ArrayLike:
        """g(z), for a feasible z."""
        if self.is_constraint:
            return 0.0
        raise TypeError(
            "`regret` cannot tell the value of g from this prox. If it is a projection, wrap it "
            "in `flexjax.prox.Projection`."
        )


def total(tree: PyTree) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(x) for x in jax.tree.leaves(tree) if is_unknown(x)]))


def parameter(value: Any, name: str) -> PyTree:
    """A number, an array or a pytree of these, as float arrays."""
    return jax.tree.map(lambda x: real_array(x, name), as_arrays(value))


def floats(v: PyTree) -> PyTree:
    """An argument of a prox as JAX float arrays of one dtype."""
    v = as_arrays(v)
    dtype = float_dtype(v) or default_dtype()
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_unknown(x) else x, v)


def fitted(value: Any, shape: tuple[int, ...], like: Array) -> Array:
    """A parameter in the dtype of `like`, checked to broadcast to `shape`."""
    value = jnp.asarray(value, like.dtype)
    sizes = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"A parameter of `prox` has shape {value.shape}, which does not fit {shape} "
            f"for an unknown of shape {like.shape}."
        )
    return value.reshape((1,) * (len(shape) - value.ndim) + value.shape)


def entrywise(fn: Callable[..., Array], v: PyTree, *parameters: PyTree) -> PyTree:
    """Apply `fn` to each leaf. A parameter is shared, or is a pytree shaped like `v`."""
    leaves, treedef = jax.tree.flatten(floats(v))

    def per_leaf(value: PyTree) -> list[Any]:
        own = jax.tree.structure(value) == treedef
        return jax.tree.leaves(value) if own else [value] * len(leaves)

    def apply(x: Any, *values: Any) -> Any:
        return fn(x, *(fitted(p, x.shape, x) for p in values)) if is_unknown(x) else x

    return treedef.unflatten(map(apply, leaves, *map(per_leaf, parameters)))


def as_one_vector(fn: Callable[[Array], Array], v: PyTree) -> PyTree:
    """Apply `fn` to all the entries of `v` at once."""
    v = floats(v)
    layout = Layout.of(v, float_dtype(v))
    return layout.unflatten(fn(layout.flatten(v)))


def along(fn: Callable[..., Array], v: PyTree, axis: int | None, *numbers: Any) -> PyTree:
    """Apply `fn(vector, *numbers)` to all of `v`, or to each slice along `axis`.

    With an axis, each of `numbers` is shared or holds one entry per slice.
    """
    if axis is None:
        return as_one_vector(lambda x: fn(x, *(fitted(p, (), x) for p in numbers)), v)

    def by_slice(x: Array) -> Array:
        if not -x.ndim <= axis < x.ndim:
            raise ValueError(f"`axis={axis}` does not fit an unknown of shape {x.shape}.")
        rows = jnp.moveaxis(x, axis, -1)
        batch = rows.shape[:-1]
        each = [jnp.broadcast_to(fitted(p, batch, x), batch).ravel() for p in numbers]
        result = jax.vmap(fn)(rows.reshape(-1, rows.shape[-1]), *each)
        return jnp.moveaxis(result.reshape(rows.shape), -1, axis)

    return entrywise(by_slice, v)


def along_pairs(fn: Callable, z: PyTree, F: PyTree, axis: int | None, *numbers: Any) -> PyTree:
    """Apply `fn(z, F, *numbers)` to matching slices, by joining them end to end."""

    def on_joined(both: Array, *numbers: Array) -> Array:
        return jnp.tile(fn(*jnp.split(both, 2), *numbers), 2)

    if axis is None:
        return along(on_joined, (z, F), None, *numbers)[0]
    joined = jax.tree.map(lambda z, F: jnp.concatenate([z, F], axis), z, F)
    return jax.tree.map(
        lambda x: jnp.split(x, 2, axis)[0], along(on_joined, joined, axis, *numbers)
    )


def nan_unless(valid: Any, x: Array) -> Array:
    """NaN for an invalid traced parameter, which ends the solve with `NONFINITE`."""
    return jnp.where(valid, x, jnp.nan)
