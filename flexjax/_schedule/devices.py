"""Split a batch over a mesh, so that each device runs its own members and never waits."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array

T = TypeVar("T")


def over_devices(
    batch: Callable[..., T], size: int, batched: list[bool], leaves: Sequence[Array]
) -> Callable[..., T]:
    if jax.export.is_symbolic_dim(size):
        return batch
    shardings = [jax.typeof(x).sharding for x, b in zip(leaves, batched, strict=True) if b]
    sharding = next((s for s in shardings if _batch_axes(s, size)), None)
    if sharding is None:
        return batch
    split = PartitionSpec(_batch_axes(sharding, size))
    specs = tuple(split if b else PartitionSpec() for b in batched)
    local = jax.shard_map(
        batch, mesh=sharding.mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return local
    place = lambda x, spec: jax.sharding.reshard(x, sharding.update(spec=spec))
    return lambda *leaves: local(*map(place, leaves, specs))


def _batch_axes(sharding: Any, size: int) -> tuple[str, ...]:
    """The mesh axes to split the batch over.

    Explicit axes are in the array's type. Automatic ones are not known while tracing, so
    we take, in order, all that divide the batch.
    """
    mesh = sharding.mesh
    if AxisType.Manual in mesh.axis_types:
        return ()
    if stated := sharding.spec[0] if len(sharding.spec) else None:
        return stated if isinstance(stated, tuple) else (stated,)
    axes: tuple[str, ...] = ()
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        devices = math.prod(mesh.shape[axis] for axis in (*axes, name))
        if kind == AxisType.Auto and mesh.shape[name] > 1 and size % devices == 0:
            axes += (name,)
    return axes


@contextmanager
def naming_check_vma() -> Iterator[None]:
    """Our loops start from constants, whose types `shard_map` by default takes for a mismatch."""
    try:
        yield
    except TypeError as error:
        if "to='varying'" not in str(error):
            raise
        raise TypeError("Inside `jax.shard_map`, `solve` needs `check_vma=False`.") from error
