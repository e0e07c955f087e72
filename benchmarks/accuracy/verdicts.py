"""Whether an answer is right, flagged or false. The solver's own residual plays no part."""

import numpy as np

import flexjax as fx

from .family import by_precision

VERDICTS = RIGHT, FLAGGED, FALSE = "right", "flagged", "false"
CERTIFICATES = fx.Status.INFEASIBLE, fx.Status.UNBOUNDED
# At a vertex the true gradient is zero. An error is then set beside this length, which is about a
# tenth of a usual gradient's in natural units.
LEAST_GRADIENT = 0.3


def tolerance(dtype):
    return by_precision(dtype, 1e-2, 1e-5)


def distance(instance, value):
    """The largest error of an entry in natural units, relative to the largest entry or to one."""
    if instance.solution is None:
        return np.inf
    size = max(abs(instance.solution / instance.units).max(), 1)
    return abs((value - instance.solution) / instance.units).max() / size


def judge_value(instance, status, value, dtype, certifies):
    """The verdict, and the error of a success."""
    if instance.status != fx.Status.SUCCESS:
        if status == instance.status:
            return RIGHT, np.nan
        if status in (fx.Status.SUCCESS, *CERTIFICATES):
            return FALSE, np.nan
        return FLAGGED if certifies else RIGHT, np.nan
    if status != fx.Status.SUCCESS:
        return FALSE if status in CERTIFICATES else FLAGGED, np.nan
    if not np.isfinite(value).all():
        return FALSE, np.inf
    error = distance(instance, value)
    if instance.other_error:
        error = min(error, instance.other_error(value))
    return RIGHT if error <= tolerance(dtype) else FALSE, error


def judge_gradient(instance, status, value, gradient, dtype):
    """The verdict, or None where there is no stable derivative, and the error."""
    if not gradient or not (instance.gradient or instance.gradient_at):
        return None, np.nan
    if status != fx.Status.SUCCESS:
        return FLAGGED, np.nan
    truth = instance.gradient or instance.gradient_at(value)
    # An answer that is right by its regret alone is not where the true gradient was taken.
    is_elsewhere = instance.gradient and distance(instance, value) > tolerance(dtype)
    if not truth or (is_elsewhere and instance.other_error):
        return None, np.nan
    names = truth.keys() & gradient.keys()
    if any(np.isnan(gradient[name]).any() for name in names):
        return FLAGGED, np.nan
    length = lambda x, name: np.linalg.norm(x * (instance.data_units or {}).get(name, 1))
    error = max(
        length(gradient[name] - truth[name], name) / max(length(truth[name], name), LEAST_GRADIENT)
        for name in names
    )
    return RIGHT if error <= tolerance(dtype) else FALSE, error
