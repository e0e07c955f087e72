"""When a solve ends, and with which status."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._arrays import Flag, Scalar, Vector, eps, irregular, norms, select
from ._flat import FlatProblem
from ._point import Certificate
from ._solution import Status
from ._staging import Staged

RUNNING = -1
REVIEW_EVERY = 16
# A restart from an answer can read up to √2 times its residual. Aiming lower after the
# first step lets that warm start succeed at once.
LATER_MARGIN = 0.5
_PATIENCE = 48
_SCALE_GROWTH = 10


def default_rtol(dtype: jnp.dtype) -> float:
    return 1e-9 if dtype == jnp.float64 else 4e-6


class Tolerance(NamedTuple):
    atol: Scalar
    rtol: Scalar | None  # None spares the evaluations that measure the scale


class Monitor(NamedTuple):
    """What the stopping rule remembers."""

    status: Int[Array, ""]
    target: Scalar  # the residual at which success is worth testing
    ceiling: Scalar  # on the scale, set at the start
    length: Scalar  # of the start
    best: Certificate
    best_step: Int[Array, ""]
    spent: Int[Array, ""]  # evaluations of F made for the stopping rule


def _sides(problem: FlatProblem) -> tuple[int, ...]:
    """A user's F is probed both ways, so that a steep wall nearby does not set the scale."""
    return (1, -1) if isinstance(problem._operator, Staged) else (1,)


def measure_scale(
    problem: FlatProblem, at: Certificate, size: Scalar, force: Scalar, length: Scalar, step: Scalar
) -> Scalar:
    """How much F changes when each entry of the value changes by its own size.

    This has the units of F, does not vanish at a solution, and is the level against which
    F's rounding errors arise. `size` is ‖value‖, `force` is ‖γF‖.
    """
    z, small = at.value, eps(at.value) ** 0.4
    # A solution at the origin has no size of its own, so the start lends it one.
    missing = jnp.maximum(0.01 * jnp.minimum(length, 1) - size, 0) / z.size**0.5
    pattern = irregular(z)
    move = small * (pattern * z + missing * abs(pattern))
    changes = [abs(problem.F(z + side * move) - at.F) for side in _sides(problem)]
    change = functools.reduce(jnp.fmin, changes)
    (slope,) = norms(jnp.where(jnp.isfinite(change), change, 0) * (step / small))
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    scale = slope + min(1, 100 * eps(z) / default_rtol(z.dtype)) * force
    if not problem._is_free:
        # ξ carries the prox's rounding, which on a low-rank F can exceed F's own. The cap
        # keeps a tiny γ from loosening the tolerance.
        scale = jnp.clip(8 * eps(z) / default_rtol(z.dtype) * size, scale, 8 * scale)
    return jnp.where(scale > 0, scale, size) / step


def begin(start: Vector, first: Certificate, tolerance: Tolerance) -> Monitor:
    """A monitor that has yet to review the first certificate."""
    length = jnp.maximum(jnp.maximum(*norms(start, first.value)), eps(start))
    infinite, zero = jnp.full_like(length, jnp.inf), jnp.int32(0)
    best = first._replace(residual=jnp.where(jnp.isnan(first.residual), infinite, first.residual))
    return Monitor(jnp.int32(RUNNING), infinite, infinite, length, best, zero, zero)


def record(monitor: Monitor, now: Certificate, steps: Array) -> Monitor:
    better = now.residual < monitor.best.residual
    best, best_step = select(better, (now, steps), (monitor.best, monitor.best_step))
    return monitor._replace(best=best, best_step=best_step)


def is_due(monitor: Monitor, now: Certificate, steps: Array) -> Flag:
    """Whether to review. Most steps need only this cheap test."""
    ordinary = (now.residual > monitor.target) & (now.residual < jnp.inf)
    return ~ordinary | (steps & (REVIEW_EVERY - 1) == 0)


def review(
    problem: FlatProblem,
    monitor: Monitor,
    now: Certificate,
    step: Scalar,
    steps: Array,
    tolerance: Tolerance,
    recoverable: Flag,
) -> Monitor:
    """Decide the status."""
    best, precision, finite = monitor.best, eps(step), now.residual < jnp.inf
    size, force, moved = norms(now.value, step * now.F, now.value - best.value)
    atol, rtol = tolerance

    def retarget(rtol: Scalar) -> Monitor:
        """Measure the scale here, so that a far start does not loosen the tolerance."""
        scale = measure_scale(problem, now, size, force, monitor.length, step)
        first = _SCALE_GROWTH * (scale + now.residual)
        ceiling = jnp.where(monitor.ceiling == jnp.inf, first, monitor.ceiling)
        scale = jnp.minimum(scale, ceiling) * jnp.where(steps == 0, 1.0, LATER_MARGIN)
        return monitor._replace(
            target=atol + rtol * scale, ceiling=ceiling, spent=monitor.spent + len(_sides(problem))
        )

    if rtol is None:
        monitor = monitor._replace(target=atol)
    else:
        monitor = lax.cond(
            finite & (now.residual <= monitor.target), retarget, lambda _: monitor, rtol
        )

    rounding = precision * (size + force)
    at_floor = (moved <= 32 * rounding) | (step * best.residual <= 4 * rounding)
    far = (size > monitor.length / precision**2) | (precision * now.residual > best.residual)
    verdicts = {  # a later one overrules an earlier one
        Status.STALLED: at_floor & (steps - monitor.best_step >= _PATIENCE),
        Status.DIVERGED: finite & far,
        Status.SUCCESS: finite & (now.residual <= monitor.target),
        Status.NONFINITE: ~finite & ~recoverable,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in verdicts.items():
        status = jnp.where(holds, verdict.value, status)
    return monitor._replace(status=status)
