"""Keep a NaN in a result that is never used out of the derivative.

Reverse mode multiplies such a result's zero cotangent by NaN. A `where` on the incoming
tangents is transposed into one that discards the product.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._util.arrays import Flag, all_finite
from .platform import full_precision

T = TypeVar("T")


def jvp_if(condition: Flag, fn: Callable[..., T], args: tuple, tangents: tuple) -> T:
    """The tangent of `fn(*args)`, or exactly zero where `condition` is false."""
    gate = lambda tree: jax.tree.map(lambda x: jnp.where(condition, x, 0), tree)
    return gate(eqx.filter_jvp(fn, args, gate(tangents))[1])


def shielded(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, as a constant wherever it is not finite. `fn` must close over no array."""
    return _call(args, fn=fn)


@eqx.filter_custom_jvp
def _call(args: tuple, *, fn: Callable) -> Any:
    return fn(*args)


@_call.def_jvp
@full_precision()
def _call_jvp(primals: tuple, tangents: tuple, *, fn: Callable) -> tuple[PyTree, PyTree]:
    out = _call(*primals, fn=fn)
    floats = lambda tree: eqx.filter(tree, eqx.is_inexact_array)
    finite = jnp.all(jnp.array([all_finite(x) for x in jax.tree.leaves(floats(out))]))
    return out, jvp_if(finite, lambda args: floats(fn(*args)), primals, tangents)
