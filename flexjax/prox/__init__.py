"""Proxes: the constraints and penalties that make up g.

Each is called as `prox(v, step)`, and returns argmin over z of step g(z) + ‖z − v‖²/2.
"""

from ._balls import Ball, SecondOrderCone
from ._box_sum import BoxSum
from ._exponential import ExponentialCone
from ._group import GroupLasso
from ._linear import AffineSet, HalfSpace, Hyperplane
from ._separable import L1, Box, ElasticNet, NonNegative
from ._simplex import EntropicSimplex, Simplex
from ._spectral import NuclearNorm, PSDCone
from ._wrappers import Conjugate, Projection

__all__ = [
    "L1",
    "AffineSet",
    "Ball",
    "Box",
    "BoxSum",
    "Conjugate",
    "ElasticNet",
    "EntropicSimplex",
    "ExponentialCone",
    "GroupLasso",
    "HalfSpace",
    "Hyperplane",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Projection",
    "SecondOrderCone",
    "Simplex",
]
