"""A problem on flat vectors of one dtype: the only form that the solvers see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.shield import shielded
from .._linalg.elimination import Elimination, Indices
from .._operator import AbstractOperator
from .._util.arrays import Scalar, Vector
from .._util.layout import Layout
from ..prox._base import AbstractProx
from .block import Block, by_block
from .staging import Staged


class Sparsity(NamedTuple):
    """The plan for a sparse Jacobian. The colours are None if the operator states its entries."""

    plan: Elimination
    colours: Indices | None  # of the columns
    palette: Indices


class FlatProblem(eqx.Module):
    """A problem as a direction sees it: `F(z)` and `prox(v, step)` on flat vectors.

    With the scaling D it is the problem in z = (the user's unknown)/D, whose operator is D F(Dz).
    That operator is monotone whenever F is.
    """

    operator: AbstractOperator
    blocks: tuple[Block, ...]
    lipschitz: Scalar | None
    layout: Layout = eqx.field(static=True)
    scaling: Vector | None = None
    # The entries of F that are infinite by design. A huge number stands in for them.
    infinite: Bool[Array, " n"] | None = None
    sparsity: Sparsity | None = None
    # Whether reverse mode will run through the steps, so that NaN must be shielded.
    is_unrolled: bool = eqx.field(static=True, default=False)
    # Whether a step should call no library, so that the whole loop can become one kernel.
    is_inline: bool = eqx.field(static=True, default=False)

    def F(self, z: Vector) -> Vector:
        """The operator at a flat z."""
        return shielded(FlatProblem._F, self, z) if self.is_unrolled else self._F(z)

    def prox(self, v: Vector, step: Scalar) -> Vector:
        """The prox of `step` times g at a flat v."""
        if self.is_unrolled and not self.is_free:
            return shielded(FlatProblem._prox, self, v, step)
        return self._prox(v, step)

    def _F(self, z: Vector) -> Vector:
        F = self.operator.on_vector(self.layout, self.times_scaling(z))
        return self.with_stand_ins(self.times_scaling(F))

    def with_stand_ins(self, F: Vector) -> Vector:
        """A scaled F, with a huge number for each entry that is infinite by design."""
        if self.infinite is None:
            return F
        huge = stand_in_for_infinity(F)
        return jnp.where(self.infinite & jnp.isinf(F), jnp.sign(F) * huge, F)

    def _prox(self, v: Vector, step: Scalar) -> Vector:
        if self.scaling is None:
            return by_block(lambda block, v: block(v, step), self.blocks, v)
        if self.is_free:
            return v
        steps = step * self.scaling**2
        return by_block(Block.with_steps, self.blocks, self.scaling * v, steps) / self.scaling

    def times_scaling(self, x: Vector) -> Vector:
        """The user's z from ours, or our F from the user's."""
        return x if self.scaling is None else x * self.scaling

    def over_scaling(self, x: Vector) -> Vector:
        """Our z from the user's, or the user's F from ours."""
        return x if self.scaling is None else x / self.scaling

    def error(self, z: Vector, F: Vector, xi: Vector, step: Scalar) -> Vector:
        """F + ξ, for ξ ∈ ∂g(z) or a better subgradient if the prox knows one."""
        if self.is_free:
            return F
        in_users_units = self.times_scaling(z), *map(self.over_scaling, (F, xi, z / step))
        error = self.times_scaling(by_block(Block.error, self.blocks, *in_users_units))
        return jnp.where(jnp.isfinite(F) & jnp.isfinite(z), error, jnp.nan)

    def pooled(self, x: Vector) -> Vector:
        """The mean of x over each group of entries that the prox ties together."""
        return by_block(Block.pooled, self.blocks, x)

    def pooled_size(self, x: Vector) -> Vector:
        """The root of the mean square of x over each such group."""
        is_entrywise = all(prox.is_entrywise for prox in self.proxes)
        return jnp.abs(x) if is_entrywise else jnp.sqrt(self.pooled(x * x))

    def where(self, test: Callable[[AbstractProx], bool]) -> Bool[Array, " n"]:
        """The entries whose prox passes the test."""
        marks = [test(block.prox) for block in self.blocks]
        if self.layout.size <= 4096:  # A short constant costs nothing to compile.
            return np.repeat(marks, [block.layout.size for block in self.blocks])  # pyright: ignore
        pairs = zip(self.blocks, marks, strict=True)
        return jnp.concatenate([jnp.full(block.layout.size, mark) for block, mark in pairs])

    @property
    def is_dual(self) -> Bool[Array, " n"] | None:
        """The multipliers of constraints. None if there are none."""
        has_any = any(prox.is_dual for prox in self.proxes)
        return self.where(lambda prox: prox.is_dual) if has_any else None

    def split(self, v: Vector) -> list[Vector]:
        return jnp.split(v, np.cumsum([block.layout.size for block in self.blocks])[:-1])

    @property
    def proxes(self) -> list[AbstractProx]:
        return [block.prox for block in self.blocks]

    @property
    def is_free(self) -> bool:
        """Whether g = 0."""
        return all(prox.is_free for prox in self.proxes)

    @property
    def has_bounds(self) -> bool:
        """Whether g only bounds each entry, or its slope there."""
        return all(prox.has_bounds for prox in self.proxes)

    @property
    def has_boxes(self) -> bool:
        """Whether g only bounds each entry."""
        return all(prox.has_bounds and prox.is_constraint for prox in self.proxes)

    @property
    def staged(self) -> list[Staged]:
        """The user's own functions in F and the prox."""
        is_staged = lambda x: isinstance(x, Staged)
        return [x for x in jax.tree.leaves(self, is_staged) if is_staged(x)]

    @property
    def precision(self) -> float:
        """The machine epsilon of the narrowest float between z and F."""
        own = float(jnp.finfo(self.layout.dtype).eps)
        is_users = isinstance(program := getattr(self.operator, "program", None), Staged)
        return max(own, program.precision) if is_users else own

    @property
    def user_programs(self) -> list[Any]:
        """Their jaxprs."""
        return [x.program.jaxpr for x in self.staged]

    @property
    def effects(self) -> frozenset:
        """Those of the user's functions, such as printing."""
        return frozenset().union(*(jaxpr.effects for jaxpr in self.user_programs))


def stand_in_for_infinity(like: Array) -> float:
    """A number far above any real term of a scaled F, whose square is still finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.4
