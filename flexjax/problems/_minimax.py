"""Convex-concave saddle points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._losses import AbstractPlayers, gradient, same_container
from .._problem import Problem
from .._util.inputs import require_callable


class SaddleField(AbstractPlayers):
    """F for a zero-sum game: x descends f, and y ascends it."""

    f: Callable[..., Array]

    def __call__(self, z: PyTree, *args: Any) -> PyTree:
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise ValueError("A minimax problem needs a tuple: pass `z0=(x0, y0)`.")
        dx, dy = gradient(lambda z: self.f(*z, *args), tuple(z), "f")
        return same_container(z, [dx, jax.tree.map(jnp.negative, dy)])

    def loss(self, player: int, z: PyTree, args: tuple) -> Array:
        return -self.f(*z, *args) if player else self.f(*z, *args)


def minimax(
    f: Callable[..., Array],
    prox_x: PyTree = None,
    prox_y: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
) -> Problem:
    """Min over x, max over y, of f(x, y) + g(x) − h(y). Pass `z0=(x0, y0)` to `solve`.

    Args:
        f: The scalar function `f(x, y, *args)`, convex in x and concave in y.
        prox_x: The prox of g.
        prox_y: The prox of h.
        args: Further arguments to f.
    """
    require_callable(f, "f", "f(x, y, *args)")
    prox = None if prox_x is None and prox_y is None else (prox_x, prox_y)
    return Problem(SaddleField(f), prox, args=args)
