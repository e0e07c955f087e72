"""The step size: fixed from a Lipschitz constant, or adapted to the slopes seen."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._flat.candidate import Evals, evals
from .._flat.probing import steepest_slope
from .._flat.problem import FlatProblem
from .._util.arrays import Flag, Scalar, Vector, divide

# An adaptive γ keeps γ × slope under `SAFE_RATIO`, and aims at `_TARGET_RATIO`.
SAFE_RATIO = 0.95
_TARGET_RATIO = 0.8
_SLACK_RATIO = 0.2
# A finite budget of increases makes γ constant in the end, as the theory needs.
_INCREASES = 200


class StepSize(eqx.Module):
    """γ, and what is needed to adapt it."""

    value: Scalar
    bound: Scalar  # γL, as far as it is known
    peak: Scalar | None = None  # the largest ratio in this window; None if γ is fixed
    # Steps left in this window, the window's length, and the increases left.
    counters: Int[Array, "3"] | None = None

    @property
    def adapts(self) -> bool:
        return self.peak is not None

    def trusts(self, ratio: Scalar, limit: float = SAFE_RATIO) -> Flag:
        """Whether γ is short enough where F's slope times γ is `ratio`."""
        return ratio <= limit if self.adapts else np.True_  # pyright: ignore[reportReturnType]

    def observe(self, ratio: Scalar) -> "StepSize":
        """Shrink at once if `ratio` is unsafe or NaN; grow after a window of slack."""
        if self.peak is None or self.counters is None:
            return self
        left, window, increases = self.counters
        unsafe = ~(ratio <= SAFE_RATIO)
        ratio = jnp.where(jnp.isfinite(ratio), ratio, 8.0)
        peak = jnp.maximum(self.peak, ratio)
        ended = left <= 1
        grow = ended & (peak < _SLACK_RATIO) & (increases > 0)
        shorter = jnp.clip(_TARGET_RATIO / jnp.maximum(ratio, _TARGET_RATIO), 0.01, 0.7)
        longer = 0.5 / jnp.maximum(peak, 0.005)
        factor = jnp.where(unsafe | grow, _on_grid(jnp.where(unsafe, shorter, longer)), 1)
        # An increase that had to be taken back makes the next one wait longer.
        overshot = unsafe & (increases < _INCREASES)
        window = jnp.where(overshot, jnp.minimum(2 * window, 2**20), window)
        fresh = unsafe | ended
        left = jnp.where(fresh, window, left - 1)
        counters = jnp.stack([left, window, increases - grow.astype(jnp.int32)])
        return StepSize(self.value * factor, self.bound, jnp.where(fresh, 0, peak), counters)


def _on_grid(x: Scalar) -> Scalar:
    """Round down to a power of 2^(1/8).

    An adaptive γ is then piecewise constant in the data, so its true derivative is zero.
    """
    return jnp.exp2(jnp.floor(8 * jnp.log2(lax.stop_gradient(x))) / 8)


def initial_step_size(
    problem: FlatProblem, z: Vector, F: Vector, chosen: Any, fraction: float
) -> tuple[StepSize, Evals]:
    """The user's step size, else `fraction` / L, else an adaptive one; and its cost."""
    L, free = problem.lipschitz, evals(problem, 0, 0)
    scalar = lambda x: jnp.asarray(x, z.dtype)
    if chosen is not None:
        step = scalar(chosen)
        return StepSize(step, scalar(fraction) if L is None else step * L), free
    if L is not None:
        return StepSize(fraction / scalar(L), scalar(fraction)), free
    counters = jnp.array([4, 4, _INCREASES], jnp.int32)
    if problem.operator.is_fixed_point:  # F is in the units of z, so a step of 1 is natural.
        return StepSize(scalar(1), scalar(SAFE_RATIO), scalar(0), counters), free
    slope, probes = steepest_slope(*lax.stop_gradient((problem, z, F)))
    # If F looks constant, the first step is as long as z, or of length 1.
    size = jnp.max(jnp.abs(z))
    size = jnp.where(size > 0, size, 1)
    flat = divide(size, jnp.max(jnp.abs(F)), size)
    step = _on_grid(divide(_TARGET_RATIO, slope, flat))
    return StepSize(step, scalar(SAFE_RATIO), scalar(0), counters), evals(problem, probes, 0)
