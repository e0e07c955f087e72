"""The one interface for linear systems."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax

from .._util.arrays import Vector

Linear = Callable[[Vector], Vector]


class AbstractInverse(eqx.Module):
    """A square matrix in a form that is ready to solve with, any number of times."""

    @abc.abstractmethod
    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        """The x with Ax = b, or with Aᵀx = b. It is not finite if there is none to be had."""


def transposed_if(transposed: bool, linear: Linear) -> Linear:
    """For a map from a space to itself."""
    return (lambda x: jax.linear_transpose(linear, x)(x)[0]) if transposed else linear
