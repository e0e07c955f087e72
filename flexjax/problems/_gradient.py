"""The gradient of a user's loss, with a clear error if it is not a scalar."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def gradient(loss: Callable[[PyTree], Array], z: PyTree, name: str) -> PyTree:
    def scalar(z: PyTree) -> Array:
        value = loss(z)
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            found = (
                f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            )
            raise ValueError(
                f"`{name}` must return a scalar, not {found}. Sum its terms."
            )
        return jnp.asarray(value) * 1.0

    return eqx.filter_grad(scalar)(z)
