"""How an optimiser's step meets a prox, for `flexjax.optim`.

Adam scales each entry of the gradient by a factor of its own. A box does not mind, but any other
prox then stops at the wrong point: on a simplex, three equal steps cancel whatever the gradient.
So the optimiser is given a residual in the gradient's place, which is zero just at a solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree
from optax import apply_updates

from .._util.arrays import divide
from ..prox._base import AbstractProx, along_pairs
from ..prox._group import GroupLasso
from ..prox._separable import L1, ElasticNet
from ..prox._simplex import EntropicSimplex, Simplex
from ..prox._spectral import NuclearNorm


class Split(NamedTuple):
    field: PyTree  # what the optimiser gets
    to_parameters: Callable[[PyTree], PyTree]  # from its update to the new parameters


class Rule(NamedTuple):
    prox: Any
    is_mirrored: bool

    @property
    def is_box(self) -> bool:
        is_known = isinstance(self.prox, AbstractProx)
        return self.prox is None or (
            is_known and self.prox.is_entrywise and self.prox.is_constraint
        )

    def apply(self, v: PyTree, step: ArrayLike | None) -> PyTree:
        if step is None and getattr(self.prox, "is_penalty", False):
            raise ValueError(
                f"`{type(self.prox).__name__}` is a penalty, so it needs `prox_step`: pass the "
                "learning rate or its schedule."
            )
        return v if self.prox is None else self.prox(v, 1.0 if step is None else step)

    def probe(self, z: PyTree, g: PyTree) -> PyTree:
        """A field about as large as any that the optimiser will get, to see how far it would step.

        A penalty pulls even where the gradient vanishes.
        """
        if not isinstance(self.prox, L1 | ElasticNet | GroupLasso | NuclearNorm | EntropicSimplex):
            return g
        z = _at_least_float32(z)
        length = sum(jnp.sum(jnp.abs(x)) for x in jax.tree.leaves(z))
        slope = divide(jnp.abs(self.prox.penalty(z)), jnp.asarray(length))
        return jax.tree.map(lambda g: g + jnp.where(g < 0, -slope, slope).astype(g.dtype), g)

    def split(self, z: PyTree, g: PyTree, rate: Array, step: ArrayLike | None) -> Split:
        """`rate` is the length of the optimiser's step over that of the field that it gets."""
        if self.is_box:
            return Split(g, lambda change: self.apply(apply_updates(z, change), step))
        z, g = _at_least_float32((z, g))
        if self.is_mirrored:
            return _multiplicative(self.prox, z, g)
        # A γ far from the optimiser's own rate would round z − γg to z, or throw it far away. With
        # SGD γ is the learning rate, so it takes the plain proximal step, and noise adds no bias.
        is_penalty = getattr(self.prox, "is_penalty", step is not None)
        gamma = rate
        if is_penalty and step is not None:
            gamma = step = jnp.clip(jnp.asarray(step, rate.dtype), rate / 2, 2 * rate)
        v = jax.tree.map(lambda z, g: z - gamma.astype(z.dtype) * g, z, g)
        z_bar = self.apply(v, step)
        # From an infeasible start the residual would be huge, and Adam would long remember it.
        z = z if is_penalty else self.apply(z, step)
        residual = jax.tree.map(lambda a, b: divide(a - b, gamma.astype(a.dtype)), z, z_bar)
        # The residual holds a subgradient already. We put that back before the prox takes it again.
        held = jax.tree.map(jnp.subtract, v, z_bar)
        moved = lambda change: apply_updates(apply_updates(z, change), held)
        return Split(residual, lambda change: self.apply(moved(change), step))


def advanced(
    blocks: list[tuple[Rule, PyTree]],
    params: PyTree,
    field: PyTree,
    advance: Callable[[PyTree], tuple[Any, Any]],
    step: ArrayLike | None,
) -> tuple[Any, Any]:
    """The change in the parameters under the proxes, and the optimiser's next state.

    Each block is a rule, and its part of the parameters with each leaf's place for a leaf.
    """
    z, structure = jax.tree.flatten(params)
    part = lambda tree, places: jax.tree.map(jax.tree.leaves(tree).__getitem__, places)

    def joined(parts: list[PyTree], like: list[Array]) -> PyTree:
        places = jax.tree.leaves([places for _, places in blocks])
        found = dict(zip(places, jax.tree.leaves(parts), strict=True))
        return structure.unflatten([found[k].astype(x.dtype) for k, x in enumerate(like)])

    # `optax.lookahead` keeps two sets of parameters for one gradient, which only a box can serve.
    if all(rule.is_box for rule, _ in blocks) or len(g := jax.tree.leaves(field)) != len(z):
        change, state = advance(field)
        ends = [rule.apply(part(apply_updates(params, change), at), step) for rule, at in blocks]
    else:
        probe = joined([rule.probe(part(z, at), part(g, at)) for rule, at in blocks], g)
        trial = advance(probe)[0]
        rate = lambda at: divide(_largest(part(trial, at)), _largest(part(probe, at)))
        splits = [rule.split(part(z, at), part(g, at), rate(at), step) for rule, at in blocks]
        change, state = advance(joined([split.field for split in splits], g))
        pairs = zip(splits, blocks, strict=True)
        ends = [x.to_parameters(_at_least_float32(part(change, at))) for x, (_, at) in pairs]
    return jax.tree.map(jnp.subtract, joined(ends, z), params), state


def rule_for(prox: Any, is_mirrored: bool) -> Rule:
    if is_mirrored and not isinstance(prox, Simplex):
        name = "no prox" if prox is None else f"the prox `{type(prox).__name__}`"
        raise ValueError(f"`mirror` marks parameters with {name}, but needs `prox.Simplex`.")
    return Rule(prox, is_mirrored)


def _multiplicative(simplex: Simplex, z: PyTree, g: PyTree) -> Split:
    """The gradient is centred, which changes nothing for SGD, and is zero at an inner solution."""

    def times_exp(z: Array, change: Array, total: Array) -> Array:
        # The floor lets a weight that has underflowed come back.
        return total * jax.nn.softmax(jnp.log(jnp.maximum(z, jnp.finfo(z.dtype).tiny)) + change)

    centred = lambda z, g: g - divide(jnp.vdot(z, g), jnp.sum(z))
    to_parameters = lambda change: along_pairs(times_exp, z, change, simplex.axis, simplex.total)
    return Split(along_pairs(centred, z, g, simplex.axis), to_parameters)


def _largest(tree: PyTree) -> Array:
    sizes = [jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(_at_least_float32(tree))]
    return jnp.max(jnp.array(sizes))


def _at_least_float32(tree: PyTree) -> PyTree:
    """In bfloat16, a residual as a difference of nearby points would have no digits."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype.itemsize < 4 else x, tree)
