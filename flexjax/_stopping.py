"""When a solve ends, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._arrays import Flag, Scalar, Vector, eps, irregular, norm, select
from ._flat import FlatProblem
from ._point import Certificate
from ._solution import Status

RUNNING = -1
REVIEW_EVERY = 16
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


def _scale(
    problem: FlatProblem, at: Certificate, length: Scalar, step: Scalar
) -> Scalar:
    """How much F changes when each entry of the value changes by its own size.

    This has the units of F, does not vanish at a solution, and is the level against which
    F's rounding errors arise. It costs one evaluation.
    """
    z, small = at.value, eps(at.value) ** 0.4
    # A solution at the origin has no size of its own, so the start lends it one.
    missing = jnp.maximum(0.01 * jnp.minimum(length, 1) - norm(z), 0) / z.size**0.5
    pattern = irregular(z)
    change = problem.F(z + small * (pattern * z + missing * jnp.abs(pattern))) - at.F
    slope = norm(jnp.where(jnp.isfinite(change), change, 0) * (step / small)) / step
    # F's own size counts only as far as its rounding does: it may be a large multiplier.
    scale = (
        slope + min(1, 100 * eps(z) / default_rtol(z.dtype)) * norm(step * at.F) / step
    )
    return jnp.where(scale > 0, scale, norm(z) / step)


def begin(start: Vector, first: Certificate, tolerance: Tolerance) -> Monitor:
    """A monitor that has yet to review the first certificate."""
    length = jnp.maximum(jnp.maximum(norm(start), norm(first.value)), eps(start))
    infinite, zero = jnp.full_like(length, jnp.inf), jnp.int32(0)
    best = first._replace(
        residual=jnp.where(jnp.isnan(first.residual), infinite, first.residual)
    )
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
    if tolerance.rtol is None:
        monitor = monitor._replace(target=tolerance.atol)
    else:
        near = (now.residual <= monitor.target) & (now.residual < jnp.inf)
        measure = lambda: _retarget(problem, monitor, now, step, steps, tolerance)
        monitor = lax.cond(near, measure, lambda: monitor)

    best, precision, size = monitor.best, eps(step), norm(now.value)
    rounding = precision * (size + norm(step * now.F))
    at_rest = norm(now.value - best.value) <= 32 * rounding
    at_floor = step * best.residual <= 4 * rounding
    stalled = (steps - monitor.best_step >= _PATIENCE) & (at_rest | at_floor)
    far = (size > monitor.length / precision**2) | (
        precision * now.residual > best.residual
    )
    broken = ~(now.residual < jnp.inf) & ~recoverable
    status = jnp.select(
        [
            broken,
            now.residual <= monitor.target,
            far & (now.residual < jnp.inf),
            stalled,
        ],
        [
            jnp.int32(s)
            for s in (Status.NONFINITE, Status.SUCCESS, Status.DIVERGED, Status.STALLED)
        ],
        jnp.int32(RUNNING),
    )
    return monitor._replace(status=status)


def _retarget(
    problem: FlatProblem,
    monitor: Monitor,
    now: Certificate,
    step: Scalar,
    steps: Array,
    tolerance: Tolerance,
) -> Monitor:
    """Measure the scale here, so that a far start does not loosen the tolerance."""
    assert tolerance.rtol is not None
    scale = _scale(problem, now, monitor.length, step)
    first = monitor.ceiling == jnp.inf
    ceiling = jnp.where(first, _SCALE_GROWTH * (scale + now.residual), monitor.ceiling)
    # A restart from the answer can read up to √2 times its residual. The margin of 2
    # lets that warm start succeed at once.
    scale = jnp.minimum(scale, ceiling) * jnp.where(steps == 0, 1.0, 0.5)
    target = tolerance.atol + tolerance.rtol * scale
    return monitor._replace(target=target, ceiling=ceiling, spent=monitor.spent + 1)
