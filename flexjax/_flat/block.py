"""A stretch of the flat unknown with its prox, and how a function runs over all of them."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._util.arrays import Scalar, Vector, eps
from .._util.inputs import cast_floats
from .._util.layout import Layout
from ..prox._base import AbstractProx, along
from .staging import Staged, stage


class Block(eqx.Module):
    """A stretch of the flat unknown, and its prox."""

    prox: AbstractProx | Staged | None
    layout: Layout = eqx.field(static=True)
    is_constraint: bool = eqx.field(static=True, default=False)  # false if unknown

    @property
    def is_penalty(self) -> bool:
        """False if unknown."""
        return isinstance(self.prox, AbstractProx) and self.prox._is_penalty

    @property
    def is_entrywise(self) -> bool:
        return self.prox is None or getattr(self.prox, "_is_entrywise", False)

    @property
    def has_quick_residual(self) -> bool:
        quick = getattr(type(self.prox), "_quick_residual", AbstractProx._quick_residual)
        return self.prox is None or quick is not AbstractProx._quick_residual

    @property
    def slice_axis(self) -> int | None:
        """The axis of the slices that can each have their own unit."""
        # A penalty needs a step for each slice, which only one array can be given.
        if self.is_penalty and len(self.layout.shapes) > 1:
            return None
        return getattr(self.prox, "_slice_axis", None)

    def kind(self) -> Any:
        """Equal for blocks that differ only in the values of their parameters."""
        if isinstance(self.prox, Staged):  # a user's function may not support `vmap`
            return object()
        leaves, treedef = jax.tree.flatten(self)
        return treedef, [np.shape(x) for x in leaves]

    def __call__(self, v: Vector, step: Any) -> Vector:
        if self.prox is None:
            return v
        if isinstance(self.prox, Staged):
            return self.prox(v, step)
        return _apply_prox(self.prox, self.layout, v, step)

    def with_steps(self, v: Vector, steps: Vector) -> Vector:
        """The prox with a step for each entry. Entries that it ties together share theirs."""
        if self.is_constraint or self.prox is None:
            return self(v, jnp.ones((), v.dtype))
        if self.is_entrywise:
            return self(v, self.layout.unflatten(steps))
        if self.slice_axis is None:
            return self(v, jnp.max(steps))
        return self(v, jnp.max(steps.reshape(self.layout.shapes[0]), self.slice_axis))

    def pooled(self, x: Vector) -> Vector:
        """The mean of x over each group of entries that the prox ties together."""
        if self.is_entrywise:
            return x
        mean = lambda x: jnp.full_like(x, jnp.mean(x))
        return self.layout.flatten(along(mean, self.layout.unflatten(x), self.slice_axis))

    def error(self, z: Vector, F: Vector, xi: Vector, z_over_step: Vector) -> Vector:
        """F + ξ, where the prox gave z and the subgradient ξ, or F plus a better one."""
        if self.prox is None:
            return F
        if self.has_quick_residual:
            quick = self.prox._quick_residual(*map(self.layout.unflatten, (z, F)))  # pyright: ignore
            return self.layout.flatten(quick)
        if not self.is_penalty:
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
        if len(alike) == 1 or alike[0].prox is None:
            results.append(fn(alike[0], *pieces))
        else:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *alike)
            rows = [x.reshape(len(alike), -1) for x in pieces]
            results.append(jax.vmap(fn)(stacked, *rows).ravel())
    return jnp.concatenate(results)


def make_block(prox: Any, layout: Layout) -> Block:
    """Check a user's prox, and trace it if it runs their code."""
    if prox is None:
        return Block(None, layout)
    if isinstance(prox, type):
        raise TypeError(f"`prox` holds the class `{prox.__name__}`: write `{prox.__name__}()`.")
    if not callable(prox):
        raise TypeError(
            "`prox` must be a prox object such as `flexjax.prox.Simplex()` or a function "
            f"`prox(v, step)`, but holds {prox!r}."
        )
    prox = cast_floats(prox, layout.dtype)
    is_constraint = isinstance(prox, AbstractProx) and not prox._is_penalty
    if isinstance(prox, AbstractProx) and not prox._runs_user_code:
        prox._check(layout.shapes)
        return Block(prox, layout, is_constraint)
    flat_prox = lambda prox, v, step: _apply_prox(prox, layout, v, step)
    v, step = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
    return Block(stage(flat_prox, prox, v, step), layout, is_constraint)


def _apply_prox(prox: Callable, layout: Layout, v: Vector, step: Scalar) -> Vector:
    return layout.flatten(prox(layout.unflatten(v), step), "The result of `prox`")
