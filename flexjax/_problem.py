"""A problem as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ._util.inputs import require_callable, require_positive


class Problem(eqx.Module):
    """The inclusion 0 ∈ F(z) + ∂g(z), for monotone F and convex g.

    Args:
        F: The operator `F(z, *args)`. It returns a pytree shaped like z.
        prox: The prox of g: an object from `flexjax.prox`, any `prox(v, step)`, or a
            pytree of these that is a prefix of z, with `None` for a free part. `None`
            alone means g = 0.
        args: A tuple of further arguments to F.
        lipschitz: A Lipschitz constant of F. With it a solver that you name takes the
            paper's fixed step size; without it the step size adapts.
        start: Where to start when `solve` is given no `z0`.
    """

    F: Callable[..., PyTree]
    prox: PyTree
    args: tuple[Any, ...]
    lipschitz: ArrayLike | None
    start: PyTree

    def __init__(
        self,
        F: Callable[..., PyTree],
        prox: PyTree = None,
        *,
        args: tuple[Any, ...] = (),
        lipschitz: ArrayLike | None = None,
        start: PyTree = None,
    ) -> None:
        require_callable(F, "F", "F(z, *args)")
        if not isinstance(args, tuple):
            raise TypeError("`args` must be a tuple. For one argument write `args=(x,)`.")
        if lipschitz is not None:
            require_positive(lipschitz, "lipschitz")
        self.F = F
        self.prox = prox
        self.args = args
        self.lipschitz = lipschitz
        self.start = start
