"""The one place where users' pytrees become flat vectors, and back."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .arrays import Vector


def is_unknown(leaf: Any) -> bool:
    """Whether a leaf of z is solved for. Flags and a module's functions are not."""
    return not isinstance(leaf, bool) and (eqx.is_array(leaf) or not callable(leaf))


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtype of an unknown."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    fixed: tuple[Any, ...]  # for each leaf: itself, or None if it is solved for

    @staticmethod
    def of(tree: PyTree, dtype: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(np.shape(x) for x in leaves if is_unknown(x))
        fixed = tuple(None if is_unknown(x) else x for x in leaves)
        return Layout(treedef, shapes, np.dtype(dtype), fixed)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def vector(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def leaves(self, tree: PyTree, name: str) -> list[Any]:
        """The arrays of `tree`, which `name` returned and which must be shaped like z."""
        if isinstance(tree, list) and jax.tree_util.treedef_is_leaf(self.treedef):
            tree = jnp.asarray(tree)
        try:
            leaves = self.treedef.flatten_up_to(tree)
            leaves = [x for x, fixed in zip(leaves, self.fixed, strict=True) if fixed is None]
            matches = all(eqx.is_array_like(x) for x in leaves)
        except (ValueError, TypeError):
            leaves, matches = [], False
        if not matches:
            raise ValueError(
                f"{name} must have the structure of z, {self.treedef}, but has "
                f"{jax.tree.structure(tree)}."
            )
        shapes = tuple(np.shape(x) for x in leaves)
        if shapes != self.shapes:
            raise ValueError(
                f"{name} must have the shape of z, {_show(self.shapes)}, but has {_show(shapes)}."
            )
        if any(jnp.iscomplexobj(x) for x in leaves):
            raise TypeError(f"{name} is complex: split it into real and imaginary parts.")
        return leaves

    def flatten(self, tree: PyTree, name: str = "The value") -> Vector:
        pieces = [jnp.asarray(x, self.dtype).ravel() for x in self.leaves(tree, name)]
        return jnp.concatenate(pieces)

    def unflatten(self, vector: Vector) -> PyTree:
        leaves, start, shapes = [], 0, iter(self.shapes)
        for fixed in self.fixed:
            if fixed is None:
                shape = next(shapes)
                stop = start + math.prod(shape)
                # Leading axes are those of a batch that `vmap` has returned.
                leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
                start = stop
            else:
                leaves.append(fixed)
        return self.treedef.unflatten(leaves)


def split_by_prefix(prefix: PyTree, tree: PyTree, rule: str) -> tuple[list, list, Any]:
    """The entries of `prefix`, the part of `tree` under each, and their structure."""
    if isinstance(prefix, list | tuple) and type(tree) in (list, tuple):
        prefix = type(tree)(prefix)
    # A module of a class that occurs in the tree is a container, even if it can be called.
    containers = _node_types(jax.tree.structure(tree))
    is_entry = lambda x: x is None or (callable(x) and type(x) not in containers)
    entries, treedef = jax.tree.flatten(prefix, is_leaf=is_entry)
    try:
        return entries, treedef.flatten_up_to(tree), treedef
    except ValueError as error:
        raise ValueError(f"{rule}: {treedef} does not fit {jax.tree.structure(tree)}.") from error


def _node_types(treedef: Any) -> set[type]:
    node = treedef.node_data()
    return set() if node is None else {node[0]}.union(*map(_node_types, treedef.children()))


def _show(shapes: tuple[tuple[int, ...], ...]) -> str:
    return " and ".join(map(str, shapes))
