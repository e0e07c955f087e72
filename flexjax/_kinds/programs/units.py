"""Units for the interior-point method: even rows, and one balance of unknowns and multipliers.

The default's own balance is local, and spreads the units of a large program too widely for this
method, whose start treats all entries alike.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..._flat.probing import slopes_at
from ..._flat.problem import FlatProblem
from ..._flat.scaling import rescale
from ..._util.arrays import Scalar, Vector, power_of_two
from .model import Model, model_of


def in_even_units(problem: FlatProblem, z: Vector) -> FlatProblem:
    slopes = slopes_at(problem, z, dense=problem.sparsity is None)
    units = rescale(problem, z, slopes, is_start=True, balances=False).units
    model = model_of(dataclasses.replace(problem, units=units))
    return dataclasses.replace(problem, units=units * balance(model, z / units))


def balance(model: Model, z: Vector) -> Vector:
    """The factor for each unit that makes the costs about as large as the bounds."""
    F, is_dual = model.F(z), model.is_dual
    x = jnp.where(model.is_flipped, -F, z)
    distances = jnp.stack([x - model.lower, model.upper - x])
    distances = jnp.where((is_dual == model.is_flipped)[None], distances, 0)
    offsets = jnp.where(is_dual & ~model.is_flipped, F, 0)
    ratio = _typical(jnp.concatenate([distances.ravel(), offsets]))
    ratio /= _typical(jnp.where(is_dual, 0, F))
    is_known = jnp.any(is_dual) & jnp.isfinite(ratio) & (ratio > 0)
    factor = power_of_two(jnp.sqrt(jnp.where(is_known, ratio, 1)))
    return jnp.where(is_dual, 1 / factor, factor)


def _typical(x: Array) -> Scalar:
    """A geometric mean without the outliers, such as a bound of 1e20 that stands for none."""
    logs = jnp.log2(jnp.abs(x))
    mean = lambda counts: jnp.sum(jnp.where(counts, logs, 0)) / jnp.sum(counts, dtype=x.dtype)
    is_real = jnp.abs(logs) < 48
    rough = mean(is_real)
    is_near = is_real & (jnp.abs(logs - rough) < 16)
    return jnp.exp2(jnp.where(jnp.any(is_near), mean(is_near), rough))
