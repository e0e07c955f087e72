"""The scaling of the default solver without a factor, and when it is chosen again."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ..._flat.probing import slopes_at
from ..._flat.problem import FlatProblem
from ..._flat.scaling import rescale
from ..._jax.sums import norms
from ..._util.arrays import Count, Flag, Mask, Scalar, Vector, all_finite, power_of_two, select

_FIRST_GAP = 64  # in steps; each later gap is as long as the solve so far
_FIRST_GAP_OF_A_SADDLE = 4
_MOST_RESTARTS = 24  # With finitely many, the scaling is constant in the end, as the theory needs.


class Scaling(NamedTuple):
    """The vectors are None for a solver that runs in the user's units."""

    factors: Vector | None  # the user's z over the solver's
    infinite: Mask | None  # the entries of F that were infinite at the start
    origin: Vector | None  # the point at which it was last looked at, in the user's units
    weight: Scalar  # how far the factors are tilted between the two sides of a saddle
    restarts: Count  # of the solver so far: one for each scaling
    next_step: Count

    @staticmethod
    def at_start(z0: Vector, is_scaled: bool) -> "Scaling":
        vectors = (jnp.ones_like(z0), jnp.zeros(z0.shape, bool), z0) if is_scaled else [None] * 3
        return Scaling(*vectors, jnp.ones((), z0.dtype), jnp.int32(0), jnp.int32(0))  # pyright: ignore[reportCallIssue]

    def applied(self, problem: FlatProblem) -> FlatProblem:
        return dataclasses.replace(problem, scaling=self.factors, infinite=self.infinite)

    def is_due(self, steps: Count) -> Flag:
        return steps >= self.next_step


class Renewed(NamedTuple):
    new: Scaling
    kept: Scaling  # if the new one is not worth a restart
    is_worth_it: Flag
    f_evals: Count


def renewed(
    problem: FlatProblem, old: Scaling, z: Vector, steps: Count, maximiser: Mask | None
) -> Renewed:
    """A scaling for the point z, in the user's units. `maximiser` marks one side of a saddle."""
    assert old.factors is not None and old.origin is not None
    is_first, gap = old.restarts == 0, _FIRST_GAP if maximiser is None else _FIRST_GAP_OF_A_SADDLE
    tilt = lambda weight: 1 if maximiser is None else jnp.where(maximiser, 1 / weight, weight)
    even = dataclasses.replace(problem, scaling=old.factors / tilt(old.weight))
    at = even.over_scaling(z)
    found = rescale(even, at, slopes_at(even, at), is_first)
    # The probes' noise must not restart the solver, or decide the balance.
    factors = jnp.where(found.has_changed | is_first, found.scaling, old.factors / tilt(old.weight))
    weight = (
        old.weight if maximiser is None else _primal_weight((z - old.origin) / factors, maximiser)
    )
    factors, has_changed = factors * tilt(weight), found.has_changed | (weight != old.weight)
    kept = old._replace(origin=z, next_step=steps + jnp.maximum(steps, gap))
    infinite = select(is_first, found.infinite, old.infinite)
    new = kept._replace(
        factors=factors, weight=weight, infinite=infinite, restarts=old.restarts + 1
    )
    is_worth_it = has_changed & (old.restarts <= _MOST_RESTARTS) & all_finite(z)
    return Renewed(new, kept, is_first | is_worth_it, 1 + found.f_evals)


def _primal_weight(move: Vector, maximiser: Mask) -> Scalar:
    """The factor for the minimiser's scales, under which both sides move equally far.

    The maximiser's scales are divided by it, which leaves their coupling as it is. This is the
    primal weight of PDLP (Applegate and others 2021), to the nearest power of two.
    """
    own, other = norms(jnp.where(maximiser, 0, move), jnp.where(maximiser, move, 0))
    ratio = jnp.where((own > 0) & (other > 0), own / other, 1)
    # A greater weight would shorten one side's last steps until they are rounded away.
    most = 4 if move.dtype == jnp.float32 else 8
    return power_of_two(jnp.clip(jnp.sqrt(2 * ratio), 1 / most, most))
