"""A while loop that reverse mode can run through. The only use of `equinox.internal`."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
from jaxtyping import Array

T = TypeVar("T")


def bounded_while_loop(
    cond: Callable[[T], Array], body: Callable[[T], T], init: T, *, max_steps: int
) -> T:
    """Checkpointed on two levels, so it stores about 2√max_steps states.

    Equinox's "checkpointed" kind stores fewer, but has no forward mode.
    """
    base = max(2, math.isqrt(max_steps) + 1)
    return eqxi.while_loop(cond, body, init, max_steps=max_steps, kind="bounded", base=base)
