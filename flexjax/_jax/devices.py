"""Split a batch over a mesh, so that each device runs its own members and never waits."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
from jax.core import ShapedArray
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

# For each `vmap`, from the outermost in, which leaves have that batch. A leaf's batches are its
# first axes, in the same order.
Levels = tuple[tuple[bool, ...], ...]


def on_this_mesh(like: Any) -> jax.ShapeDtypeStruct:
    """The type of an array like this one that every device holds, to trace a function with."""
    mesh = jax.sharding.get_abstract_mesh()
    sharding = None if mesh.empty else NamedSharding(mesh, PartitionSpec())
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding)


def batch_shape(levels: Levels, leaves: Sequence[Any]) -> list[int]:
    return [leaves[i].shape[axis] for (i, axis), *_ in _places(levels)]


def result_types(levels: Levels, leaves: Sequence[Any], like: Any) -> list[ShapedArray]:
    """Those of a batch of results, each shaped `like` this. They lie where their members do."""
    mesh, sizes, stated = _mesh_of(leaves), batch_shape(levels, leaves), _stated(levels, leaves)
    sharding = lambda x: NamedSharding(mesh, PartitionSpec(*stated, *[None] * len(x.shape)))
    typed = lambda x: ShapedArray((*sizes, *x.shape), x.dtype, sharding=sharding(x))
    return list(map(typed, jax.tree.leaves(like)))


def over_devices(
    batch: Callable[..., list[Array]], levels: Levels, leaves: Sequence[Array]
) -> list:
    """`batch(*leaves)`, with each device given only its own members."""
    types = [jax.typeof(x) for x in leaves]
    mesh, splits = _mesh_of(types), _splits(levels, types)
    if not any(splits):
        return batch(*leaves)
    of_leaf = lambda i: PartitionSpec(*(x for x, has in zip(splits, levels, strict=True) if has[i]))
    specs, of_results = tuple(map(of_leaf, range(len(leaves)))), PartitionSpec(*splits)
    place = lambda x, spec: jax.sharding.reshard(x, NamedSharding(mesh, spec))
    if mesh.explicit_axes and mesh.auto_axes:
        # XLA refuses a program of such a mesh inside a `shard_map`, so each device solves all.
        results = batch(*(place(x, PartitionSpec()) for x in leaves))
        return [place(x, PartitionSpec(*_stated(levels, types))) for x in results]
    if mesh.explicit_axes:  # JAX moves no data along these unless it is told to.
        leaves = list(map(place, leaves, specs))
    options: dict[str, Any] = dict(in_specs=specs, out_specs=of_results, check_vma=False)
    return jax.shard_map(batch, mesh=mesh, **options)(*leaves)


def _splits(levels: Levels, types: Sequence[Any]) -> list[tuple[str, ...] | None]:
    """The mesh axes to split each batch over.

    Explicit axes are in the arrays' types. Automatic ones are not known while tracing, so unless
    a split is stated, the outermost batch takes, in order, all that divide it.
    """
    mesh, sizes, stated = _mesh_of(types), batch_shape(levels, types), _stated(levels, types)
    if mesh.manual_axes or any(map(jax.export.is_symbolic_dim, sizes)):
        return [None] * len(levels)
    if any(stated):
        return [_as_tuple(x) or None for x in stated]
    axes: tuple[str, ...] = ()
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        devices = math.prod(mesh.shape[axis] for axis in (*axes, name))
        if kind == AxisType.Auto and mesh.shape[name] > 1 and sizes[0] % devices == 0:
            axes += (name,)
    return [axes or None, *[None] * (len(levels) - 1)]


def _places(levels: Levels) -> list[list[tuple[int, int]]]:
    """For each batch, the leaves that have it, and at which axis."""
    axis = lambda depth, i: sum(level[i] for level in levels[:depth])
    return [[(i, axis(k, i)) for i, b in enumerate(level) if b] for k, level in enumerate(levels)]


def _stated(levels: Levels, types: Sequence[Any]) -> list[Any]:
    """The explicit mesh axes of each batch, or None."""
    specs = [[types[i].sharding.spec[axis] for i, axis in places] for places in _places(levels)]
    return [next(filter(None, options), None) for options in specs]


def _mesh_of(types: Sequence[Any]) -> Any:
    meshes = (x.sharding.mesh for x in types if not x.sharding.mesh.empty)
    return next(meshes, jax.sharding.get_abstract_mesh())


def _as_tuple(axes: Any) -> tuple[str, ...]:
    return axes if isinstance(axes, tuple) else () if axes is None else (axes,)


@contextmanager
def naming_check_vma() -> Iterator[None]:
    """Our loops start from constants, whose types `shard_map` by default takes for a mismatch."""
    try:
        yield
    except TypeError as error:
        if "to='varying'" not in str(error):
            raise
        raise TypeError("Inside `jax.shard_map`, `solve` needs `check_vma=False`.") from error
