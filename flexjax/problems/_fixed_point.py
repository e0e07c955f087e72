"""Fixed points, such as those of equilibrium layers."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._problem import Problem
from .._util.inputs import float_dtype, require_callable
from .._util.layout import Layout


class Displacement(eqx.Module):
    """F(z) = z − f(z), in the dtype of z whatever that of f's result."""

    f: Callable[..., PyTree]
    is_fixed_point: ClassVar[bool] = True

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        layout = Layout.of(z, float_dtype(z) or jnp.result_type(float))
        images = iter(layout.leaves(self.f(z, *args), "The result of `f`"))
        moved = lambda x: x - jnp.asarray(next(images), x.dtype) if eqx.is_array(x) else x
        return jax.tree.map(moved, z)


def fixed_point(f: Callable[..., PyTree], *, args: tuple[Any, ...] = ()) -> Problem:
    """Find z = f(z, *args), for any pytree z. Pass `z0` to `solve`.

    This is `Problem(z − f(z))`, which is monotone if f is nonexpansive. It also says that F is in
    the units of z, so above a few dozen unknowns the default solver starts with a step of 1, and
    spends nothing on a scaling.

    Args:
        f: The map `f(z, *args)`. It returns a pytree shaped like z.
        args: Further arguments to f.
    """
    require_callable(f, "f", "f(z, *args)")
    return Problem(Displacement(f), args=args)
