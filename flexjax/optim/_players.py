"""What both transformations share: an optimiser's step, with each player's sign and prox."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from .._util.layout import split_by_prefix
from ._half_steps import Rule, advanced, rule_for


class PlayersOptimizer(NamedTuple):
    """An optimiser, with the players' signs and proxes."""

    inner: optax.GradientTransformationExtraArgs
    maximize: PyTree
    prox: PyTree
    prox_step: ArrayLike | optax.Schedule | None
    mirror: PyTree

    @staticmethod
    def of(optimizer: optax.GradientTransformation, *options: Any) -> "PlayersOptimizer":
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError("`optimizer` must be an Optax optimiser, such as `optax.adam(1e-3)`.")
        return PlayersOptimizer(optax.with_extra_args_support(optimizer), *options)

    def step(
        self, grads: Any, state: Any, params: Any, count: Array, extra: dict, stretch: ArrayLike = 1
    ) -> tuple[Any, Any]:
        """The change in the parameters, and the optimiser's next state."""

        def advance(field: optax.Updates) -> tuple[Any, Any]:
            change, new_state = self.inner.update(field, state, params, **extra)
            return jax.tree.map(lambda x: jnp.asarray(stretch, x.dtype) * x, change), new_state

        leaves, structure = jax.tree.flatten(grads)
        pairs = zip(_marks(self.maximize, params, grads, "maximize"), leaves, strict=True)
        field = structure.unflatten([jnp.negative(g) if ascends else g for ascends, g in pairs])
        if self.prox is None and self.mirror is False:
            return advance(field)
        step: Any = self.prox_step(count) if callable(self.prox_step) else self.prox_step
        blocks = _blocks(self.prox, _marks(self.mirror, params, params, "mirror"), params)
        return advanced(blocks, params, field, advance, None if step is None else stretch * step)


def _parts(prefix: PyTree, places: PyTree, name: str) -> list[tuple[Any, PyTree]]:
    """Each entry of a prefix of the tree `places`, with the subtree under it."""
    if isinstance(prefix, dict) and isinstance(places, Mapping) and set(prefix) == set(places):
        # Parameters may come in another kind of mapping, such as a `State` of Flax.
        return [pair for key in places for pair in _parts(prefix[key], places[key], name)]
    entries, parts, _ = split_by_prefix(
        prefix, places, f"`{name}` must be a prefix of the parameters"
    )
    return list(zip(entries, parts, strict=True))


def _places(tree: PyTree) -> PyTree:
    structure = jax.tree.structure(tree)
    return structure.unflatten(range(structure.num_leaves))


def _marks(prefix: PyTree, params: PyTree, tree: PyTree, name: str) -> list[bool]:
    """A boolean for each leaf of `tree`."""
    if callable(prefix) and type(prefix) is not type(params):
        prefix = prefix(params)
    marks = {}
    for mark, places in _parts(prefix, _places(tree), name):
        if callable(mark) and jax.tree.leaves(places):
            raise TypeError(f"`{name}` must hold booleans, but holds {mark!r}.")
        marks |= {place: bool(mark) for place in jax.tree.leaves(places)}
    return [marks[place] for place in range(len(marks))]


def _blocks(prox: PyTree, is_mirrored: list[bool], params: PyTree) -> list[tuple[Rule, PyTree]]:
    """For each prox its rule, and its part of the parameters, with each leaf's place for a leaf."""
    marks = lambda places: [is_mirrored[k] for k in jax.tree.leaves(places)]
    parts = _parts(prox, _places(params), "prox")
    return [(rule_for(own, any(marks(places))), places) for own, places in parts if marks(places)]
