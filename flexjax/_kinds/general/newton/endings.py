"""The ways in which the method fails, and what it must remember to see them."""

from typing import NamedTuple

import jax.numpy as jnp

from ...._linalg.sparse import spread
from ...._solution import Status, first_ending
from ...._util.arrays import Count, Flag, Scalar, Vector, all_finite, eps
from .control import Ahead
from .evidence import BackwardError, ForwardError
from .model import LinearModel
from .safeguard import Offer

# Short steps follow the players' gradients, which in a non-monotone game can circle for ever. So
# after this many, Newton's steps are taken whole.
_MOST_HELD_BACK = 64
_MOST_KICKS = 3
_PATIENCE, _PATIENCE_FAR_AWAY = 24, 200  # passes without progress


class Progress(NamedTuple):
    excess: Scalar  # the least factor by which the entries' errors have failed
    distance: Scalar  # as the last pass measured it, or infinity
    nearest: Scalar  # the least distance so far
    patience: Count  # the passes that are left for making any progress
    held_back: Count  # the steps so far that were shortened or refused
    blocked: Count  # the steps in a row that met a NaN
    kicks: Count

    @staticmethod
    def at_start(like: Vector) -> "Progress":
        """`distance` starts at 0, so that a warm start can succeed without a shrinking step."""
        far, zero = jnp.full((), jnp.inf, like.dtype), jnp.int32(0)
        return Progress(far, jnp.zeros_like(far), far, zero + _PATIENCE_FAR_AWAY, zero, zero, zero)

    @property
    def is_lax(self) -> Flag:
        return self.held_back >= _MOST_HELD_BACK

    def after(
        self,
        excess: Scalar,
        is_far: Flag,
        distance: Scalar,
        ahead: Ahead,
        V_fell: Flag,
        is_kick: Flag,
    ) -> "Progress":
        """Near a solution V is mostly rounding, and its fall is no sign of progress."""
        has_gained = excess < 0.8 * self.excess
        has_moved_on = is_kick | (ahead.is_held_back & ~self.is_lax) | (is_far & V_fell)
        is_progress = has_gained | (distance < 0.5 * self.nearest) | has_moved_on
        most = jnp.where(is_far, jnp.int32(_PATIENCE_FAR_AWAY), _PATIENCE)
        return Progress(
            excess=jnp.where(is_kick, jnp.inf, jnp.where(has_gained, excess, self.excess)),
            distance=distance,
            nearest=jnp.where(is_kick, jnp.inf, jnp.minimum(self.nearest, distance)),
            patience=jnp.where(is_progress, most, self.patience - 1),
            held_back=self.held_back + jnp.int32(ahead.is_held_back),
            blocked=jnp.where(ahead.has_met_nan, self.blocked + 1, 0),
            kicks=self.kicks + jnp.int32(is_kick),
        )


def failure_at(
    model: LinearModel,
    backward: BackwardError,
    progress: Progress,
    offer: Offer,
    forward: ForwardError,
    is_first: Flag,
    is_out: Flag,
) -> Count:
    """The first failure that holds, or `RUNNING`."""
    D, F, numbers = model.metric.scaling, model.F, jnp.finfo(model.F.dtype)
    # The stand-in for an infinite entry is huge, and only the prox may hold it back.
    is_unclamped = jnp.any(model.metric.infinite & (jnp.abs(backward.error) > eps(F) ** -2))
    # Each blocked step goes half way to where F is NaN, so by now it is within rounding of that.
    is_blocked = progress.blocked > 2 * numbers.nmant
    is_blocked |= forward.is_near & jnp.isnan(offer.trial.residual)
    # An entry that is about to underflow would read as a root.
    sizes = jnp.maximum(jnp.abs(F), spread(model.J, 1 / D)) / D
    is_fading = (
        (F != 0)
        & (sizes < float(numbers.tiny) ** 0.8)
        & (jnp.abs(backward.error) > 1e-4 * backward.allowed)
    )
    first = offer.accepted.first
    length = jnp.max(jnp.maximum(jnp.abs(first.z), jnp.abs(first.w)), initial=eps(F))
    has_run_off = jnp.max(jnp.abs(D * model.path.y)) > length / eps(F) ** 2
    endings = {
        Status.NONFINITE: (is_first & (~all_finite(F) | is_unclamped)) | is_blocked,
        Status.SADDLE: progress.kicks > _MOST_KICKS,
        Status.DIVERGED: has_run_off | jnp.any(is_fading),
        Status.STALLED: progress.patience <= 0,
        Status.MAX_STEPS: is_out,
    }
    return first_ending(endings)
