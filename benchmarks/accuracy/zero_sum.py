"""Zero-sum games of 12 × 14, exact and at three temperatures."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .family import Family, Instance, Route, by_precision, independently, rounded
from .zero_sum_truth import exact_equilibrium, logit_equilibrium, regret

M, N = SHAPE = 12, 14
TEMPERATURES = {"1": 1.0, "1e-2": 1e-2, "1e-4": 1e-4}
REGRET_WEIGHT = 10  # A regret must be this much smaller than a distance, since it says less.


def normal(rng, dtype):
    return rng.standard_normal(SHAPE)


def ties(rng, dtype):
    return rng.integers(-1, 2, SHAPE)


def low_rank(rng, dtype):
    return rng.standard_normal((M, 2)) @ rng.standard_normal((2, N))


def nearly_repeated(rng, dtype):
    noise = by_precision(dtype, 1e-5, 1e-11) * rng.standard_normal(SHAPE)
    return rng.standard_normal((M // 3, N)).repeat(3, 0) + noise


def smooth_kernel(rng, dtype):
    return (rng.random((M, 1)) - rng.random(N)) ** 2


def draw(rng, dtype, temperature, payoffs, offsets=(0, 0), unit_shape=None):
    units = 1.0 if unit_shape is None else 10 ** rng.uniform(-3, 3, unit_shape)
    offset, temperature = by_precision(dtype, *offsets), float(dtype(temperature))
    stated = rounded(payoffs(rng, dtype) * units + offset, dtype)
    A = stated - offset  # This is exact, and changes no strategy.
    if temperature:
        found = logit_equilibrium(A, temperature, float(np.finfo(dtype).eps))
    else:
        # Only a degenerate game needs many pivots, and its regret can be judged without them.
        found = exact_equilibrium(A) or (None, None)
    if found is None:
        return None
    z, gradient = found
    if unit_shape is not None:
        other_error = partial(regret_beside_play, A, temperature)
    elif temperature == 0 and gradient is None:
        other_error = lambda z: REGRET_WEIGHT * regret(A, 0, z) / abs(A).max()
    else:
        other_error = None
    data = dict(A=stated, temperature=temperature)
    gradient = None if gradient is None else dict(A=gradient)
    return Instance(data, z, gradient, data_units=dict(A=units), other_error=other_error)


def regret_beside_play(A, temperature, z):
    in_play = abs(z[:M]) @ abs(A) @ abs(z[M:]) + abs(A).min() + temperature
    return REGRET_WEIGHT * regret(A, temperature, z) / in_play


KINDS = {
    "normal": (normal,),
    "ties": (ties,),
    "low rank": (low_rank,),
    "nearly repeated actions": (nearly_repeated,),
    "smooth kernel": (smooth_kernel,),
    "large offset": (normal, (1e4, 1e10)),
    "rows in their own units": (normal, (0, 0), (M, 1)),
    "columns in their own units": (normal, (0, 0), (1, N)),
    "entries in their own units": (normal, (0, 0), SHAPE),
}
EXACT = Route(lambda data: fx.problems.matrix_game(data["A"]), jnp.concatenate, ("A",))
LOGIT = EXACT._replace(state=lambda data: fx.problems.matrix_game(**data))
FAMILIES = [
    Family("exact game", name, independently(draw, 0, *kind), EXACT) for name, kind in KINDS.items()
] + [
    Family("logit game", f"{name}, at {label}", independently(draw, temperature, *kind), LOGIT)
    for label, temperature in TEMPERATURES.items()
    for name, kind in KINDS.items()
]
