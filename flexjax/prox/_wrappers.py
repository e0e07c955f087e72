"""Proxes made from other functions."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._util.inputs import require_callable
from ._base import AbstractProx, entrywise, floats


class Projection(AbstractProx):
    """The constraint given by a projection `fn(v, *args, **kwargs)`, such as Optax's.

    For example `Projection(optax.projections.projection_l1_ball, scale=2.0)`. The set must
    be convex. Derivatives are those of `fn`, and reach its arguments.
    """

    fn: Callable[..., PyTree]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __init__(self, fn: Callable[..., PyTree], /, *args: Any, **kwargs: Any) -> None:
        require_callable(fn, "fn", "fn(v)")
        self.fn, self.args, self.kwargs = fn, args, kwargs

    @property
    def runs_user_code(self) -> bool:
        return True

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self.fn(floats(v), *self.args, **self.kwargs)


class Conjugate(AbstractProx):
    """The prox of g's convex conjugate, from that of g, by Moreau's identity.

    It turns a norm into its dual ball, and a constraint into its support function: the
    terms that a dual player meets.

    Args:
        prox: Any `prox(v, step)`.
    """

    prox: Callable[[PyTree, Any], PyTree]
    is_penalty: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_callable(self.prox, "prox", "prox(v, step)")

    @property
    def runs_user_code(self) -> bool:
        return getattr(self.prox, "runs_user_code", True)

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        inner = self.prox(entrywise(jnp.divide, v, step), 1 / step)
        return entrywise(lambda x, p, step: x - step * p, v, inner, step)
