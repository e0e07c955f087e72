"""F's linear model at Newton's iterate, in a scaling that gives its rows about unit length."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._flat.jacobians import value_and_matrix
from ...._flat.probing import slopes_from
from ...._flat.problem import FlatProblem
from ...._flat.scaling import rescale
from ...._flex.directions.newton import Path, next_subproblem
from ...._jax.branches import unless
from ...._linalg.sparse import Sparse, scaled, spread, without_infinities
from ...._util.arrays import Count, Flag, Mask, Matrix, Scalar, Vector

_RESCALE_EVERY = 8  # passes, if the Jacobian has not changed much before
_LAST_RESCALING = 4096  # From this pass on the scaling is constant, as the theory needs.


class Metric(NamedTuple):
    scaling: Vector  # the user's z over ours
    gamma: Scalar  # of the safeguard alone; Newton's is 1, since the rows have unit length
    rows: Vector  # the lengths of the Jacobian's rows when this scaling was chosen
    infinite: Mask  # the entries of F that were infinite at the start

    @staticmethod
    def at_start(like: Vector) -> "Metric":
        ones = jnp.ones_like(like)
        return Metric(ones, ones[0], ones, jnp.zeros(like.shape, bool))

    def applied(self, problem: FlatProblem) -> FlatProblem:
        return dataclasses.replace(problem, scaling=self.scaling, infinite=self.infinite)


class LinearModel(NamedTuple):
    """All but the metric is in the metric's scaling."""

    metric: Metric
    problem: FlatProblem
    path: Path  # with the subproblem that this pass works on
    has_failed: Flag  # whether the last subproblem was given up
    F: Vector
    J: Matrix | Sparse


def model_at(
    problem: FlatProblem, path: Path, metric: Metric, safe: Vector, passes: Count, is_last: Flag
) -> LinearModel:
    """The problem, the path and the `safe` point are in the user's units."""
    F, J = value_and_matrix(problem, path.y)
    J, is_first, D = without_infinities(J), passes == 0, metric.scaling
    # An infinite cost is a common way to mask an action.
    is_masked = jnp.isinf(F) & ~jnp.all(jnp.isinf(F))
    metric = metric._replace(infinite=jnp.where(is_first, is_masked, metric.infinite))
    old, one = metric.applied(problem), jnp.ones_like(metric.gamma)
    found = next_subproblem(old, path.times(1 / D), old.with_stand_ins(D * F), one, safe / D)
    path, has_failed = found[0].times(D), found[1]

    def renewed() -> Metric:
        new = rescale(old, path.y / D, slopes_from(D * F, scaled(J, D, D)), is_first).scaling
        # A monotone F has columns like its rows, so no slope is much above the largest row's sum.
        gamma = 0.9 / jnp.maximum(jnp.max(new * (abs(J) @ new)), 1)
        return Metric(new, gamma, new * spread(J, new), metric.infinite)

    # A subproblem keeps its scaling, since the anchor's pull depends on that.
    rows, may_change = D * spread(J, D), (path.attempts <= 1) & (passes < _LAST_RESCALING)
    has_drifted = jnp.any((rows > 4 * metric.rows) | (4 * rows < metric.rows))
    is_due = has_drifted | (lax.rem(passes, jnp.int32(_RESCALE_EVERY)) == 0)
    metric = unless(~((is_due & may_change) | is_last), metric, renewed)
    new, D = metric.applied(problem), metric.scaling
    F, J = new.with_stand_ins(D * F), scaled(J, D, D)
    return LinearModel(metric, new, path.times(1 / D), has_failed, F, J)
