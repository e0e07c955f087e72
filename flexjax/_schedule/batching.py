"""How a batch of solves is scheduled under `jax.vmap`.

A vectorised loop runs every member for as long as the slowest, and both sides of every
`cond`. An accelerator earns that back. A CPU does not, so there members run in turn. On a
mesh, each device schedules its own members and never waits for another.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array

from .one_kernel import one_kernel
from .platform import matmul_precision

T = TypeVar("T")


def scheduled(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with our own rule for `vmap`. `fn` must close over no array."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, treedef = jax.tree.flatten(arrays)
    precision = matmul_precision()  # the rule may trace `member` again, after `solve` returns

    @one_kernel
    @jax.jit
    def member(*leaves: Array) -> T:
        with jax.default_matmul_precision(precision):
            return fn(*eqx.combine(treedef.unflatten(leaves), rest))

    return _with_rule(member, member)(*leaves)


def _with_rule(whole: Callable[..., T], local: Callable[..., T]) -> Callable[..., T]:
    """Run `whole`; under `vmap`, a batch of `local`, which is the same for one device.

    So of several nested batches, the outermost is the one spread over the devices.
    """
    call = jax.custom_batching.custom_vmap(whole)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        batch = _on_one_device(local, batched)
        result = _with_rule(_over_devices(batch, size, batched, leaves), batch)(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _on_one_device(member: Callable[..., T], batched: list[bool]) -> Callable[..., T]:
    def in_turn(*leaves: Array) -> T:
        def one(own: list[Array | None]) -> T:
            return member(*(x if y is None else y for x, y in zip(leaves, own, strict=True)))

        return lax.map(one, [x if b else None for x, b in zip(leaves, batched, strict=True)])

    vectorised = jax.vmap(member, [0 if b else None for b in batched])
    return lambda *leaves: lax.platform_dependent(*leaves, cpu=in_turn, default=vectorised)


def _over_devices(
    batch: Callable[..., T], size: int, batched: list[bool], leaves: Sequence[Array]
) -> Callable[..., T]:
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


def require_no_batch_collective(jaxprs: list[Any]) -> None:
    """The members of a batch stop at different steps, so they cannot wait for each other."""
    names = {getattr(effect, "name", None) for jaxpr in jaxprs for effect in jaxpr.effects}
    if names := names - {None, *jax.sharding.get_abstract_mesh().axis_names}:
        raise ValueError(
            f"F or the prox communicates over the `vmap` axis {names.pop()!r}, but each member of "
            "a batch is solved alone. Coupled members are one problem: make the batch an axis of "
            "z, and use `jax.vmap` and `jnp.mean` inside F."
        )
