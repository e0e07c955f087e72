"""Extragradient as an Optax transformation: two gradients for each update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._util.arrays import all_finite, select
from .._util.inputs import require_positive
from ._players import PlayersOptimizer

# These count updates. A count such as Adam's goes with its moments, which see both gradients.
_COUNTERS: dict[type, tuple[str, ...]] = {
    optax.AddNoiseState: ("count",),
    optax.ApplyIfFiniteState: ("notfinite_count", "total_notfinite"),
    optax.ConditionallyMaskState: ("step",),
    optax.ConditionallyTransformState: ("step",),
    optax.LookaheadState: ("steps_since_sync",),
}


class ExtragradientState(NamedTuple):
    steps: Int[Array, ""]
    inner: optax.OptState


def extragradient(
    optimizer: optax.GradientTransformation,
    *,
    maximize: PyTree = False,
    prox: PyTree = None,
    prox_step: ArrayLike | optax.Schedule | None = None,
    mirror: PyTree = False,
    lookahead: ArrayLike = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Look ahead with `optimizer`, then step from the start with the gradient found there.

    With `optax.sgd` this is the extragradient method; with `optax.adam`, ExtraAdam (Gidel,
    Berard, Vignoud, Vincent and Lacoste-Julien 2019). Call it as
    `update(grads, state, params, grad_fn=grad_fn)`, where `grad_fn(params)` returns
    gradients like `grads`, on the same minibatch or a new one.

    Both half steps use the same learning rate, and a schedule advances once per update, as
    does the counter of a wrapper such as `optax.conditionally_mask`. The exceptions are optimisers
    that keep one count for their schedule and their own averages, such as `prodigy`,
    `dadapt_adamw`, `madgrad` and `schedule_free`: theirs advances twice.
    Put clipping and the like inside `optimizer`, so that they act on both gradients. Put
    `optax.MultiSteps` outside. An update in which only the look-ahead is not finite is skipped.
    An optimiser that wants a `grad_fn` of its own, as `optax.contrib.sam` can, does not work.

    With exact gradients and no weight decay, the fixed points are the problem's solutions. For
    that, under any prox but a box, the optimiser sees (z − prox(z − γg))/γ in place of g.

    Args:
        optimizer: Any Optax optimiser.
        maximize: Which parameters ascend: booleans in a prefix of the parameters, such as
            `(False, True)` or `{"generator": False, "critic": True}`, or a function from
            the parameters to such a pytree.
        prox: A prox, or a prefix of the parameters with one for each player, applied after
            both half steps.
        prox_step: The learning rate, or its schedule. A penalty such as `L1` needs it, and a
            projection does not. It is γ, unless that is far from the optimiser's own step over g.
        mirror: Which parameters take multiplicative steps on their `Simplex`, marked like
            `maximize`. With `optax.sgd` that is mirror prox (Nemirovski 2004).
        lookahead: A factor on the first half step and its `prox_step`. Above 1 this is EG+
            (Diakonikolas, Daskalakis and Jordan 2021), which also solves weak Minty problems.
    """
    require_positive(lookahead, "lookahead")
    method = PlayersOptimizer.of(optimizer, maximize, prox, prox_step, mirror)

    def init(params: optax.Params) -> ExtragradientState:
        state = method.inner.init(params)
        _refuse_accumulation(state)
        return ExtragradientState(jnp.zeros((), jnp.int32), state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        grad_fn: Callable[[optax.Params], optax.Updates] | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, ExtragradientState]:
        if params is None or grad_fn is None:
            raise ValueError(
                "`extragradient` takes a second gradient: call "
                "`update(grads, state, params, grad_fn=grad_fn)`."
            )
        change, looked = method.step(updates, state.inner, params, state.steps, extra, lookahead)
        second = _second_gradient(grad_fn, optax.apply_updates(params, change), updates)
        looked = _rewind_schedules(looked, state.inner)
        change, looked = method.step(second, looked, params, state.steps, extra)
        # A guard around us, such as `apply_if_finite`, never sees the second gradient.
        is_spoilt = _is_finite(updates) & ~_is_finite(change)
        skipped = jax.tree.map(jnp.zeros_like, change), state.inner
        change, looked = select(is_spoilt, skipped, (change, looked))
        return change, ExtragradientState(optax.safe_increment(state.steps), looked)

    return optax.GradientTransformationExtraArgs(init, update)


def _holds(tree: PyTree, *kinds: type) -> bool:
    return any(isinstance(x, kinds) for x in jax.tree.leaves(tree, lambda x: isinstance(x, kinds)))


def _is_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([all_finite(x) for x in jax.tree.leaves(tree)]))


def _refuse_accumulation(state: optax.OptState) -> None:
    if _holds(state, optax.MultiStepsState, optax.ApplyEvery):
        raise ValueError(
            "An `optimizer` that accumulates gradients never looks ahead. Wrap it outside: "
            "`optax.MultiSteps(extragradient(optimizer, ...), k)`."
        )


def _second_gradient(grad_fn: Callable, ahead: optax.Params, first: optax.Updates) -> optax.Updates:
    try:
        second = grad_fn(ahead)
    except Exception as error:
        if not _holds(ahead, optax.MaskedNode):
            raise
        raise ValueError(
            "`grad_fn` needs all the parameters, but `multi_transform` or `masked` hides some from "
            "`extragradient`. Put it inside: `extragradient(optax.multi_transform(...), ...)`."
        ) from error
    if len(jax.tree.leaves(second)) != len(jax.tree.leaves(first)):
        raise TypeError(
            "`grad_fn` must return only the gradients, shaped like `grads`, but returns "
            f"{jax.tree.structure(second)}. With `has_aux=True`, pass "
            "`lambda params: grad_fn(params)[0]`."
        )
    return second


def _rewind_schedules(new: optax.OptState, old: optax.OptState) -> optax.OptState:
    """Keep the moments that the look-ahead updated, but not its tick of the schedules."""
    injected = optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState
    decay = type(optax.add_decayed_weights(lambda _: 0.0).init(()))  # Optax does not export it
    schedules = optax.ScaleByScheduleState, decay, optax.contrib.ReduceLROnPlateauState
    is_schedule = lambda x: isinstance(x, schedules + injected) or type(x) in _COUNTERS

    def rewind(new: Any, old: Any) -> Any:
        if isinstance(new, injected):
            return old._replace(inner_state=_rewind_schedules(new.inner_state, old.inner_state))
        if names := _COUNTERS.get(type(new)):
            rest = new._make(_rewind_schedules(tuple(new), tuple(old)))
            return rest._replace(**{name: getattr(old, name) for name in names})
        return old if is_schedule(new) else new

    return jax.tree.map(rewind, new, old, is_leaf=is_schedule)
