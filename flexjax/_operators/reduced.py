"""Problems that are solved as another one, from whose answer the user's is read."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._problem import Problem
from .base import AbstractOperator
from .normal_form import NormalForm


class AbstractReduced(AbstractOperator):
    """It stands in for an F, so that a builder can still return a `Problem`."""

    inner: Problem
    needs_float64: ClassVar[bool] = False

    @property
    def is_singular(self) -> bool:
        """Whether `inner` is known to have an unknown with no curvature that no equation fixes."""
        return False

    @property
    def most_steps(self) -> int | None:
        """The default solver's limit, if it is lower than usual."""
        return None

    @abc.abstractmethod
    def read(self, value: PyTree) -> PyTree:
        """The user's value from that of `inner`."""

    def __call__(self, z: Any) -> PyTree:
        raise TypeError(
            "A problem from `correlated` or `from_cvxpy` is solved as a larger one, with "
            "multipliers, so it has no F on its own unknowns. Pass it to `flexjax.solve`."
        )


class Correlated(AbstractReduced):
    """A finite game, whose joint distribution solves a quadratic program."""

    game: NormalForm
    gains: tuple[Array, ...]  # for each player: a row for each deviation, over the joint actions
    is_open: tuple[Any, ...]  # whether each deviation is legal

    def read(self, value: PyTree) -> Array:
        return value.z.reshape(self.game.shapes)

    def values(self, joint: Array) -> Array:
        return jnp.tensordot(self.game.payoffs, joint, joint.ndim) + self.game.levels

    def regrets(self, joint: Array) -> Array:
        pairs = zip(self.gains, self.is_open, strict=True)
        most = [jnp.max(jnp.where(ok, rows @ joint.ravel(), 0), initial=0) for rows, ok in pairs]
        return jnp.stack(most)

    def checked(self, joint: Any) -> Array:
        if isinstance(joint, tuple | list) or np.shape(joint) != self.game.shapes:
            raise ValueError(
                f"A `correlated` game takes one joint distribution, of shape {self.game.shapes}."
            )
        return jnp.asarray(joint, self.game.payoffs.dtype)
