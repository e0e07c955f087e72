"""Proxes: the constraints and penalties that make up g."""

from ._separable import L1, Box, NonNegative
from ._simplex import Simplex

__all__ = ["L1", "Box", "NonNegative", "Simplex"]
