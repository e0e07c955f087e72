"""Branches that stay branches in a batch, and copy no large array.

`jax.vmap` runs both sides of a `lax.cond`, and gives every member its own copy of all that they
read, shared weights included. So our branches take one decision for the whole batch: a side runs
if any member needs it, and the other members drop its result.

XLA copies each array that passes through a `lax.cond`, and each that two branches both keep
alive. On a large problem those copies can cost as much as the step itself.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._util.arrays import Flag

T = TypeVar("T")

# This is `jnp.where(keep, old, new)` inside a branch that runs only if some `keep` is false.
# Outside a batch it is therefore `new`, and costs nothing.
_merge = Primitive("flexjax_merge")
_merge.def_abstract_eval(lambda keep, old, new: new)
_merge.def_impl(lambda keep, old, new: new)
mlir.register_lowering(_merge, lambda ctx, keep, old, new: [new])
batching.primitive_batchers[_merge] = lambda xs, axes: (jax.vmap(jnp.where, tuple(axes))(*xs), 0)
ad.defjvp(
    _merge,
    None,
    lambda change, keep, *_: jnp.where(keep, change, 0),
    lambda change, keep, *_: jnp.where(keep, 0, change),
)


def unless(keep: Flag, value: T, replace: Callable[[], T]) -> T:
    """`value` if `keep`, else `replace()`.

    In a batch `replace` may run for a member that keeps its value. If it holds a long loop, give
    that member input on which the loop ends at once.
    """
    merge = lambda old, new: new if old is new else _merge.bind(keep, old, new)
    # XLA hands an input on as it is only from the false side.
    return lax.cond(unvmap_any(~keep), lambda: jax.tree.map(merge, value, replace()), lambda: value)


def either(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T], like: T) -> T:
    """`lax.cond` for two costly sides, whose results have the shapes and dtypes of `like`."""
    return unless(flag, unless(~flag, blank_like(like), if_true), if_false)


def blank_like(tree: T) -> T:
    """Zeros for a branch whose result goes unused. Returning an old value would copy that."""
    return jax.tree.map(jnp.zeros_like, tree)
