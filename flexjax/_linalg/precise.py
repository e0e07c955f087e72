"""Jz + c with twelve more bits than the precision has, so that cancellation loses nothing.

The product of two halves of floats is exact (Dekker 1971). So is a sum of numbers that lie on a
common grid (Rump, Ogita and Oishi 2008). What the two leave out is small, and may be rounded.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax, ops
from jaxtyping import Array

from .._util.arrays import Matrix, Vector, eps, power_of_two
from .sparse import Sparse


def _upper_half(x: Array) -> Array:
    bits, digits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    mask = np.array(-1 << (digits // 2 + 1), bits)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) & mask, x.dtype)


def precise_residual(J: Matrix | Sparse, z: Vector, c: Vector) -> Vector:
    if isinstance(J, Sparse):
        rows = J.plan.rows
        a, b, for_entries = J.values, z[J.plan.columns], lambda x: x[rows]
        add = lambda terms: ops.segment_sum(terms, rows, z.size)
    else:
        a, b, for_entries = J, z[None], lambda x: x[:, None]
        add = lambda terms: jnp.sum(terms, axis=1)
    least = float(jnp.finfo(z.dtype).tiny) / eps(z) ** 2
    grid = for_entries(4 * eps(z) * power_of_two(jnp.maximum(add(jnp.abs(a * b)), least)))
    a_upper, b_upper = _upper_half(a), _upper_half(b)
    product = a_upper * b_upper
    on_grid = jnp.floor(product / grid) * grid
    rest = (product - on_grid) + (a_upper * (b - b_upper) + (a - a_upper) * b)
    return (add(on_grid) + c) + add(rest)
