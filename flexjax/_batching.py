"""How a batch of solves is scheduled under `jax.vmap`.

A vectorised loop runs every member for as long as the slowest, and both sides of every
`cond`. An accelerator earns that back. A CPU does not, so there members run in turn.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def scheduled(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with our own rule for `vmap`. `fn` must close over no array."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, treedef = jax.tree.flatten(arrays)

    @jax.jit
    def member(*leaves: Array) -> T:
        return fn(*eqx.combine(treedef.unflatten(leaves), rest))

    call = jax.custom_batching.custom_vmap(member)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        def vectorised(*leaves: Array) -> T:
            return jax.vmap(member, [0 if b else None for b in batched])(*leaves)

        def in_turn(*leaves: Array) -> T:
            def one(own: list[Array | None]) -> T:
                return call(
                    *(x if y is None else y for x, y in zip(leaves, own, strict=True))
                )

            return lax.map(
                one, [x if b else None for x, b in zip(leaves, batched, strict=True)]
            )

        result = lax.platform_dependent(*leaves, cpu=in_turn, default=vectorised)
        return result, jax.tree.map(lambda _: True, result)

    return call(*leaves)
