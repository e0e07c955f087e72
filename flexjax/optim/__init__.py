"""Optax transformations for min-max training on minibatches."""

from ._extragradient import extragradient
from ._optimistic import optimistic

__all__ = ["extragradient", "optimistic"]
