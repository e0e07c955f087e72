"""Questions that a member can ask about its batch while it is traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._util.arrays import Flag
from .._util.inputs import is_concrete
from .deferred import deferred
from .platform import on_leaves
from .ways import FEWEST_TOGETHER, axes

T = TypeVar("T")


@custom_vmap
def _of_all(flag: Flag) -> Flag:
    return flag


_of_all.def_vmap(lambda size, batched, flags: (_of_all(jnp.all(flags)), False))


def is_known_of_all(flag: Flag) -> bool:
    """Whether the flag can be read now, and holds for every member of a batch."""
    found = flag if is_concrete(flag) else _of_all(flag)
    return is_concrete(found) and bool(found)


def if_shared(
    is_shared: Callable[..., bool],
    together: tuple[Callable[..., T], Any],
    alone: tuple[Callable[..., T], Any],
    *args: Any,
    like: T,
) -> T:
    """Call `alone`, but `together` in a batch that `is_shared` accepts.

    `is_shared` gets the arguments with each array replaced by whether the members share it. Each
    function comes with its `out_axes` for `vmap`, and its result is shaped `like` this.
    """
    by_default, leaves = on_leaves(alone[0], args)
    accepts, ways = on_leaves(is_shared, args)[0], (on_leaves(together[0], args)[0], by_default)

    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[T, Any]:
        is_large = jax.export.is_symbolic_dim(size) or size >= FEWEST_TOGETHER
        is_together = is_large and accepts(*(not b for b in batched))
        fn, out_axes = (ways[0], together[1]) if is_together else (ways[1], alone[1])
        result = jax.vmap(fn, axes(batched), out_axes)(*leaves)
        mark = lambda axis, part: jax.tree.map(lambda _: axis is not None, part)
        return result, jax.tree.map(mark, out_axes, result, is_leaf=lambda x: x is None)

    chooser = custom_vmap(deferred(by_default, like))
    chooser.def_vmap(rule)
    return chooser(*leaves)
