"""What an operator declares about itself."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from .._util.arrays import Matrix, Vector


class AbstractOperator(eqx.Module):
    """An F made of arrays alone, which knows its own Jacobian."""

    @property
    @abc.abstractmethod
    def shapes(self) -> PyTree:
        """The structure of z, with the length of each vector as its leaves."""

    @abc.abstractmethod
    def __call__(self, z: Any) -> PyTree: ...

    @abc.abstractmethod
    def jacobian(self, z: Vector) -> Matrix:
        """The dense Jacobian, in flat coordinates."""

    def spread(self, sizes: Vector) -> Vector | None:
        """√Σⱼ(Jᵢⱼ sizesⱼ)² for each row i of a constant Jacobian J. None if J is not constant."""
        return None
