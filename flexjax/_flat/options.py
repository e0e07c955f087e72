"""The options of `solve` that shape the program, and the history and progress bar they ask for."""

import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._util.arrays import Count, Scalar, Vector, put
from .candidate import Evals

Rows = Float[Array, "max_steps 5"]

_WIDTH = 24


class Options(NamedTuple):
    """The arguments of `solve` that shape the program."""

    max_steps: int
    history: bool = False
    progress: bool = False
    throw: bool = False
    padding: float | None = None  # what stands for NaN in the history, if anything

    @property
    def is_watched(self) -> bool:
        """Whether the user wants to see the iterates, which only a method that steps has."""
        return self.history or self.progress or self.max_steps == 0


def empty_history(options: Options, like: Vector) -> Rows | None:
    return jnp.full((options.max_steps, 5), jnp.nan, like.dtype) if options.history else None


def with_row(
    history: Rows | None, steps: Count, residual: Scalar, V: Any, tau: Any, spent: Evals
) -> Rows | None:
    """The record with what holds after this many steps."""
    if history is None or len(history) == 0:
        return history
    row = jnp.stack([jnp.asarray(x, residual.dtype) for x in (residual, V, tau, *spent)])
    return put(history, jnp.where(steps > 0, row, jnp.nan), jnp.maximum(steps - 1, 0))


def padded(history: Rows | None, options: Options) -> Rows | None:
    if history is None or options.padding is None:
        return history
    return jnp.where(jnp.isnan(history), options.padding, history)


def show_progress(steps: Array, max_steps: int, residual: Array, done: Any) -> None:
    draw = partial(_draw, max_steps=max_steps)
    jax.debug.callback(draw, steps, jax.lax.stop_gradient(residual), done)


def _draw(steps: Array, residual: Array, done: Array, *, max_steps: int) -> None:
    bar = "#" * (_WIDTH * int(steps) // max(max_steps, 1))
    line = f"[{bar:<{_WIDTH}}] step {int(steps)}/{max_steps}  residual {float(residual):.2e}"
    print(f"\r{line}", end="\n" if done else "", file=sys.stderr, flush=True)


def progress_effects(is_shown: bool) -> Any:
    """The bar's effects, for a caller that must state them before it is traced."""
    show = lambda: show_progress(jnp.int32(0), 1, jnp.int32(0), True)
    return jax.make_jaxpr(show)().effects if is_shown else frozenset()
