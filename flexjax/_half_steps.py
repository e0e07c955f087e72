"""How an optimiser's step meets a prox, for `optim.extragradient`.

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

from ._util.arrays import divide
from .prox._base import AbstractProx, along_pairs
from .prox._simplex import Simplex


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

    def split(self, z: PyTree, g: PyTree, trial: PyTree, step: ArrayLike | None) -> Split:
        """`trial` is the update that the optimiser would make from the gradient g."""
        if self.is_box:
            return Split(g, lambda change: self.apply(apply_updates(z, change), step))
        if self.is_mirrored:
            return _multiplicative(self.prox, z, g)
        is_penalty = getattr(self.prox, "is_penalty", step is not None)
        # With γ the learning rate, SGD takes the plain proximal step, and so noise adds no bias.
        gamma = step if is_penalty and step is not None else divide(_largest(trial), _largest(g))
        v = jax.tree.map(lambda z, g: z - jnp.asarray(gamma, z.dtype) * g, z, g)
        z_bar = self.apply(v, step)
        # From an infeasible start the residual would be huge, and Adam would long remember it.
        z = z if is_penalty else self.apply(z, step)
        residual = jax.tree.map(lambda a, b: divide(a - b, jnp.asarray(gamma, a.dtype)), z, z_bar)
        # The residual holds a subgradient already. We put that back before the prox takes it again.
        held = jax.tree.map(jnp.subtract, v, z_bar)
        moved = lambda change: apply_updates(apply_updates(z, change), held)
        return Split(residual, lambda change: self.apply(moved(change), step))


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
    return jnp.max(jnp.array([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]))
