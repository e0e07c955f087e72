"""A stretch of the flat unknown with its prox, and how a function runs over all of them."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._util.arrays import Scalar, Vector, eps
from .._util.inputs import cast_floats
from .._util.layout import Layout
from ..prox._base import AbstractProx, along
from ..prox._separable import Free
from .staging import Staged, stage


class _UserProx(AbstractProx):
    """A prox that runs a user's code, traced on a flat vector. Little is known about it."""

    program: Staged
    projects: bool = eqx.field(static=True)

    @property
    def is_constraint(self) -> bool:
        return self.projects

    def __call__(self, v: PyTree, step: Any = 1.0) -> Vector:
        return self.program(v, step)


class Block(eqx.Module):
    """A stretch of the flat unknown, and its prox."""

    prox: AbstractProx
    layout: Layout = eqx.field(static=True)

    @property
    def slice_axis(self) -> int | None:
        """The axis of the slices that can each have their own unit."""
        # A penalty needs a step for each slice, which only one array can be given.
        is_pooled = self.prox.is_penalty and len(self.layout.shapes) > 1
        return None if is_pooled else self.prox.slice_axis

    def kind(self) -> Any:
        """Equal for blocks that differ only in the values of their parameters."""
        if type(self.prox) is _UserProx:  # A user's function may not support `vmap`.
            return object()
        leaves, treedef = jax.tree.flatten(self)
        return treedef, [np.shape(x) for x in leaves]

    def __call__(self, v: Vector, step: Any) -> Vector:
        return v if self.prox.is_free else _apply_prox(self.prox, self.layout, v, step)

    def with_steps(self, v: Vector, steps: Vector) -> Vector:
        """The prox with a step for each entry. Entries that it ties together share theirs."""
        if self.prox.is_constraint:
            return self(v, jnp.ones((), v.dtype))
        if self.prox.is_entrywise:
            return self(v, self.layout.unflatten(steps))
        if self.slice_axis is None:
            return self(v, jnp.max(steps))
        return self(v, jnp.max(steps.reshape(self.layout.shapes[0]), self.slice_axis))

    def pooled(self, x: Vector) -> Vector:
        """The mean of x over each group of entries that the prox ties together."""
        if self.prox.is_entrywise:
            return x
        mean = lambda x: jnp.full_like(x, jnp.mean(x))
        return self.layout.flatten(along(mean, self.layout.unflatten(x), self.slice_axis))

    def error(self, z: Vector, F: Vector, xi: Vector, z_over_step: Vector) -> Vector:
        """F + ξ, where the prox gave z and the subgradient ξ, or F plus a better one."""
        if self.prox.is_free:
            return F
        if self.prox.has_quick_residual:
            quick = self.prox.quick_residual(*map(self.layout.unflatten, (z, F)))
            return self.layout.flatten(quick)
        if not self.prox.is_penalty:
            return F + xi
        # Where a penalty moved nothing, its slope may have been rounded away against z.
        hidden = jnp.where(xi == 0, eps(z) / 2 * jnp.abs(z_over_step), 0)
        return jnp.where(hidden > jnp.abs(F + xi), hidden, F + xi)


def by_block(fn: Callable[..., Vector], blocks: tuple[Block, ...], *vectors: Vector) -> Vector:
    """`fn(block, *stretches)` for each block, joined end to end.

    Neighbours with the same kind of prox run as one batch, and compile once.
    """
    results, start = [], 0
    for _, group in itertools.groupby(blocks, Block.kind):
        alike = list(group)
        stop = start + len(alike) * alike[0].layout.size
        pieces, start = [x[start:stop] for x in vectors], stop
        if len(alike) == 1 or alike[0].prox.is_free:
            results.append(fn(alike[0], *pieces))
        else:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *alike)
            rows = [x.reshape(len(alike), -1) for x in pieces]
            results.append(jax.vmap(fn)(stacked, *rows).ravel())
    return jnp.concatenate(results)


def make_block(prox: Any, layout: Layout) -> Block:
    """Check a user's prox, and trace it if it runs their code."""
    if prox is None:
        return Block(Free(), layout)
    if isinstance(prox, type):
        raise TypeError(f"`prox` holds the class `{prox.__name__}`: write `{prox.__name__}()`.")
    if not callable(prox):
        raise TypeError(
            "`prox` must be a prox object such as `flexjax.prox.Simplex()` or a function "
            f"`prox(v, step)`, but holds {prox!r}."
        )
    prox = cast_floats(prox, layout.dtype)
    if not getattr(prox, "runs_user_code", True):
        prox.validate(layout.shapes)
        return Block(prox, layout)
    flat_prox = lambda prox, v, step: _apply_prox(prox, layout, v, step)
    v, step = layout.vector, jax.ShapeDtypeStruct((), layout.dtype)
    traced = _UserProx(stage(flat_prox, prox, v, step), getattr(prox, "is_constraint", False))
    return Block(traced, Layout.of(np.broadcast_to(0.0, v.shape), layout.dtype))


def _apply_prox(prox: Callable, layout: Layout, v: Vector, step: Scalar) -> Vector:
    return layout.flatten(prox(layout.unflatten(v), step), "The result of `prox`")
