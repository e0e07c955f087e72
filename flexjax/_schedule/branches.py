"""Branches that copy no large array.

XLA copies each array that passes through a `lax.cond`, and each that two branches both keep
alive. On a large problem those copies can cost as much as the step itself.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._util.arrays import Flag

T = TypeVar("T")


def unless(keep: Flag, value: T, replace: Callable[[], T]) -> T:
    """`value` if `keep`, else `replace()`. XLA hands an input on as it is only from this side."""
    return lax.cond(~keep, replace, lambda: value)


def blank_like(tree: T) -> T:
    """Zeros for a branch whose result goes unused. Returning an old value would copy that."""
    return jax.tree.map(jnp.zeros_like, tree)
