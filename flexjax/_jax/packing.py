"""Many small arrays as a few vectors, and back."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_LONGEST = 2048  # entries in one vector, which keeps it small enough for `one_kernel`


class Packing:
    """For trees shaped `like` this one. An array that is large, or no plain number, stays alone."""

    def __init__(self, like: PyTree) -> None:
        self.like = like
        self.leaves, self.structure = jax.tree.flatten(like)
        self.groups: list[list[int]] = []
        open_groups: dict[str, list[int]] = {}
        for place, leaf in enumerate(self.leaves):
            name = "int32" if leaf.dtype == bool else leaf.dtype.name
            group = open_groups.get(name, [])
            fits = sum(self.leaves[k].size for k in group) + leaf.size <= _LONGEST
            if not (group and fits):
                self.groups.append(group := [])
            group.append(place)
            if name in ("int32", "float32", "float64") and leaf.size <= _LONGEST:
                open_groups[name] = group

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        flat = lambda x: (x.astype(np.int32) if x.dtype == bool else x).ravel()
        joined = lambda group: jnp.concatenate([flat(leaves[k]) for k in group])
        return [joined(group) if len(group) > 1 else leaves[group[0]] for group in self.groups]

    def unpack(self, vectors: Sequence[Array]) -> PyTree:
        leaves = {}
        for group, vector in zip(self.groups, vectors, strict=True):
            if len(group) == 1:
                leaves[group[0]] = vector
                continue
            parts = jax.lax.split(vector, [self.leaves[k].size for k in group])
            for k, part in zip(group, parts, strict=True):
                leaves[k] = part.reshape(self.leaves[k].shape).astype(self.leaves[k].dtype)
        return self.structure.unflatten([leaves[k] for k in sorted(leaves)])
