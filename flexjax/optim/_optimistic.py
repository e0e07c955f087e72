"""The optimistic gradient method as an Optax transformation: one gradient for each update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ._players import PlayersOptimizer


class OptimisticState(NamedTuple):
    steps: Int[Array, ""]
    previous: optax.Updates  # the last gradient
    inner: optax.OptState


def optimistic(
    optimizer: optax.GradientTransformation,
    *,
    maximize: PyTree = False,
    prox: PyTree = None,
    prox_step: ArrayLike | optax.Schedule | None = None,
    mirror: PyTree = False,
) -> optax.GradientTransformationExtraArgs:
    """Step with twice the gradient less the last one, which guesses the next.

    It needs one gradient for each update and no `grad_fn`, so it fits wherever an Optax optimiser
    does, as in Flax's `TrainState`. With `optax.sgd` and a constant rate it is the
    forward-reflected-backward method (Malitsky and Tam 2020), which converges on a monotone game
    at a rate below 1/(2L). That is half of `extragradient`'s, for half the gradients. The guess
    also adds noise, so choose `extragradient` if the minibatches are very small.

    The arguments are those of `extragradient`.
    """
    method = PlayersOptimizer.of(optimizer, maximize, prox, prox_step, mirror)

    def init(params: optax.Params) -> OptimisticState:
        zeros = jax.tree.map(jnp.zeros_like, params)
        return OptimisticState(jnp.zeros((), jnp.int32), zeros, method.inner.init(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra: Any
    ) -> tuple[optax.Updates, OptimisticState]:
        if params is None and (prox is not None or callable(maximize)):
            raise ValueError("With these options, call `update(grads, state, params)`.")
        guess = lambda new, old: jnp.where(
            state.steps == 0, new, new + (new - old).astype(new.dtype)
        )
        reflected = jax.tree.map(guess, updates, state.previous)
        change, inner = method.step(reflected, state.inner, params, state.steps, extra)
        kept = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), updates, state.previous)
        return change, OptimisticState(optax.safe_increment(state.steps), kept, inner)

    return optax.GradientTransformationExtraArgs(init, update)
