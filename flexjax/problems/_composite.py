"""Convex minimisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from .._losses import AbstractPlayers, gradient
from .._problem import Problem
from .._util.inputs import require_callable


class _Gradient(AbstractPlayers):
    """F for a single loss: a game of one player."""

    f: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        return gradient(lambda z: self.f(z, *args), z, "f")

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return self.f(z, *args)

    def owners(self, z: PyTree) -> np.ndarray:
        return super().owners([z])


def composite(
    f: Callable[..., Array], prox: PyTree = None, *, args: tuple[Any, ...] = ()
) -> Problem:
    """Minimise f(z) + g(z), for smooth convex f. Pass `z0` to `solve`.

    Args:
        f: The scalar function `f(z, *args)`.
        prox: The prox of g.
        args: Further arguments to f.
    """
    require_callable(f, "f", "f(z, *args)")
    return Problem(_Gradient(f), prox, args=args)
