"""Optax transformations for min-max training on minibatches."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ._half_steps import Rule, rule_for
from ._util.arrays import all_finite, select
from ._util.inputs import require_positive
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
    mirror: PyTree = False,
    lookahead: ArrayLike = 1.0,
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
        prox_step: The step that the prox receives: the learning rate, or its schedule. A
            penalty such as `L1` needs it. A projection does not.
        mirror: Which parameters take multiplicative steps on their `Simplex`, marked like
            `maximize`. With `optax.sgd` that is mirror prox (Nemirovski 2004).
        lookahead: A factor on the first half step and its `prox_step`. Above 1 this is EG+
            (Diakonikolas, Daskalakis and Jordan 2021), which also solves weak Minty problems.
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimiser, such as `optax.adam(1e-3)`.")
    require_positive(lookahead, "lookahead")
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

        def half_step(
            grads: optax.Updates, inner_state: Any, stretch: ArrayLike
        ) -> tuple[Any, Any]:
            def advance(field: optax.Updates) -> tuple[Any, Any]:
                change, new_state = inner.update(field, inner_state, params, **extra)
                return jax.tree.map(lambda x: jnp.asarray(stretch, x.dtype) * x, change), new_state

            field = jax.tree.map(_flipped, _marks(maximize, params, grads, "maximize"), grads)
            if prox is None and mirror is False:
                return advance(field)
            blocks = _blocks(prox, _marks(mirror, params, params, "mirror"), params)
            return _with_proxes(blocks, params, field, advance, step, stretch)

        change, looked = half_step(updates, state.inner, lookahead)
        ahead = optax.apply_updates(params, change)
        second = _second_gradient(grad_fn, ahead)
        change, looked = half_step(second, _rewind_schedules(looked, state.inner), 1)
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


def _marks(prefix: PyTree, params: PyTree, tree: PyTree, name: str) -> PyTree:
    """A boolean for each leaf of `tree`."""
    if callable(prefix) and type(prefix) is not type(params):
        prefix = prefix(params)

    def spread(mark: Any, part: PyTree) -> PyTree:
        if callable(mark) and jax.tree.leaves(part):
            raise TypeError(f"`{name}` must hold booleans, but holds {mark!r}.")
        return jax.tree.map(lambda _: bool(mark), part)

    return _over_prefix(spread, prefix, tree, name)


def _flipped(ascends: bool, gradient: Array) -> Array:
    return jnp.negative(gradient) if ascends else gradient


def _blocks(prox: PyTree, mirror: PyTree, params: PyTree) -> list[tuple[Rule, PyTree]]:
    """For each prox its rule, and its part of the parameters, with each leaf's place for a leaf."""
    is_mirrored, structure = jax.tree.flatten(mirror)
    blocks = []

    def note(prox: Any, places: PyTree) -> PyTree:
        if marks := [is_mirrored[k] for k in jax.tree.leaves(places)]:
            blocks.append((rule_for(prox, any(marks)), places))
        return places

    _over_prefix(note, prox, structure.unflatten(range(len(is_mirrored))), "prox")
    return blocks


def _with_proxes(
    blocks: list[tuple[Rule, PyTree]],
    params: PyTree,
    field: PyTree,
    advance: Callable[[PyTree], tuple[Any, Any]],
    step: ArrayLike | None,
    stretch: ArrayLike,
) -> tuple[Any, Any]:
    """The change in the parameters, and the optimiser's next state."""
    step = None if step is None else stretch * step  # pyright: ignore[reportOperatorIssue]
    z, structure = jax.tree.flatten(params)
    part = lambda leaves, places: jax.tree.map(leaves.__getitem__, places)

    def joined(parts: list[PyTree]) -> PyTree:
        places = jax.tree.leaves([places for _, places in blocks])
        found = dict(zip(places, jax.tree.leaves(parts), strict=True))
        return structure.unflatten([found[k] for k in range(len(z))])

    # `optax.lookahead` keeps two sets of parameters for one gradient, which only a box can serve.
    if all(rule.is_box for rule, _ in blocks) or len(jax.tree.leaves(field)) != len(z):
        change, state = advance(field)
        moved = jax.tree.leaves(optax.apply_updates(params, change))
        ends = [rule.apply(part(moved, places), step) for rule, places in blocks]
    else:
        g, trial = jax.tree.leaves(field), jax.tree.leaves(advance(field)[0])
        splits = [
            rule.split(part(z, at), part(g, at), part(trial, at), step) for rule, at in blocks
        ]
        change, state = advance(joined([split.field for split in splits]))
        pairs = zip(splits, blocks, strict=True)
        ends = [split.to_parameters(part(jax.tree.leaves(change), at)) for split, (_, at) in pairs]
    return jax.tree.map(jnp.subtract, joined(ends), params), state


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
