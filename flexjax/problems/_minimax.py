"""Convex-concave saddle points."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, PyTree

from .._operators.players import SaddleField
from .._problem import Problem
from .._util.inputs import require_callable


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
