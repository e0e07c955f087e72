"""Optax transformations for min-max training on minibatches."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ._util.arrays import all_finite, select
from ._util.layout import split_by_prefix

__all__ = ["extragradient"]

# These count updates. A count such as Adam's goes with its moments, which see both gradients.
_COUNTERS: dict[type, tuple[str, ...]] = {
    optax.AddNoiseState: ("count",),
    optax.ApplyIfFiniteState: ("notfinite_count", "total_notfinite"),
    optax.ConditionallyMaskState: ("step",),
    optax.ConditionallyTransformState: ("step",),
    optax.LookaheadState: ("steps_since_sync",),
}


class _State(NamedTuple):
    steps: Int[Array, ""]
    inner: optax.OptState


def extragradient(
    optimizer: optax.GradientTransformation,
    *,
    maximize: PyTree = False,
    prox: PyTree = None,
    prox_step: ArrayLike | optax.Schedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Look ahead with `optimizer`, then step from the start with the gradient found there.

    With `optax.sgd` this is the extragradient method; with `optax.adam`, ExtraAdam (Gidel,
    Berard, Vignoud, Vincent and Lacoste-Julien 2019). Call it as
    `update(grads, state, params, grad_fn=grad_fn)`, where `grad_fn(params)` returns
    gradients like `grads`, on the same minibatch or a new one.

    Both half steps use the same learning rate, and a schedule advances once per update, as
    does the counter of a wrapper such as `optax.conditionally_mask`.
    Put clipping and the like inside `optimizer`, so that they act on both gradients. Put
    `optax.MultiSteps` outside. An update in which only the look-ahead is not finite is skipped.

    Args:
        optimizer: Any Optax optimiser.
        maximize: Which parameters ascend: booleans in a prefix of the parameters, such as
            `(False, True)` or `{"generator": False, "critic": True}`, or a function from
            the parameters to such a pytree.
        prox: A prox, or a prefix of the parameters with one for each player, applied after
            both half steps.
        prox_step: The step that the prox receives: the learning rate, or its schedule. A
            penalty such as `L1` needs it. A projection does not.
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimiser, such as `optax.adam(1e-3)`.")
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> _State:
        state = inner.init(params)
        _refuse_accumulation(state)
        return _State(jnp.zeros((), jnp.int32), state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        grad_fn: Callable[[optax.Params], optax.Updates] | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, _State]:
        if params is None or grad_fn is None:
            raise ValueError(
                "`extragradient` takes a second gradient: call "
                "`update(grads, state, params, grad_fn=grad_fn)`."
            )
        step = prox_step(state.steps) if callable(prox_step) else prox_step

        def half_step(grads: optax.Updates, inner_state: optax.OptState) -> tuple[Any, Any]:
            field = _flip(grads, maximize, params)
            change, inner_state = inner.update(field, inner_state, params, **extra)
            if prox is not None:
                moved = _apply_prox(prox, optax.apply_updates(params, change), step)
                change = jax.tree.map(jnp.subtract, moved, params)
            return change, inner_state

        change, looked = half_step(updates, state.inner)
        ahead = optax.apply_updates(params, change)
        second = _second_gradient(grad_fn, ahead)
        change, looked = half_step(second, _rewind_schedules(looked, state.inner))
        # A guard around us, such as `apply_if_finite`, never sees the second gradient.
        is_spoilt = _is_finite(updates) & ~_is_finite(change)
        skipped = jax.tree.map(jnp.zeros_like, change), state.inner
        change, looked = select(is_spoilt, skipped, (change, looked))
        return change, _State(optax.safe_increment(state.steps), looked)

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


def _second_gradient(grad_fn: Callable, ahead: optax.Params) -> optax.Updates:
    try:
        return grad_fn(ahead)
    except Exception as error:
        if not _holds(ahead, optax.MaskedNode):
            raise
        raise ValueError(
            "`grad_fn` needs all the parameters, but `multi_transform` or `masked` hides some from "
            "`extragradient`. Put it inside: `extragradient(optax.multi_transform(...), ...)`."
        ) from error


def _over_prefix(fn: Callable, prefix: PyTree, tree: PyTree, name: str) -> PyTree:
    """Apply `fn(entry, subtree)` for each entry of a prefix of `tree`."""
    if isinstance(prefix, dict) and isinstance(tree, Mapping) and set(prefix) == set(tree):
        # Parameters may come in another kind of mapping, such as a `State` of Flax.
        kind: Any = type(tree)
        return kind({key: _over_prefix(fn, prefix[key], tree[key], name) for key in tree})
    rule = f"`{name}` must be a prefix of the parameters"
    entries, parts, treedef = split_by_prefix(prefix, tree, rule)
    return treedef.unflatten(map(fn, entries, parts))


def _flip(grads: PyTree, maximize: PyTree, params: PyTree) -> PyTree:
    if callable(maximize) and type(maximize) is not type(params):
        maximize = maximize(params)

    def flip(up: Any, part: PyTree) -> PyTree:
        if callable(up) and jax.tree.leaves(part):
            raise TypeError(f"`maximize` must hold booleans, but holds {up!r}.")
        return jax.tree.map(jnp.negative, part) if up else part

    return _over_prefix(flip, maximize, grads, "maximize")


def _apply_prox(prox: PyTree, params: PyTree, step: Any) -> PyTree:
    def apply(prox: Any, part: PyTree) -> PyTree:
        if prox is None:
            return part
        if step is None and getattr(prox, "is_penalty", False):
            raise ValueError(
                f"`{type(prox).__name__}` is a penalty, so it needs `prox_step`: pass the "
                "learning rate or its schedule."
            )
        return prox(part, 1.0 if step is None else step)

    return _over_prefix(apply, prox, params, "prox")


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
