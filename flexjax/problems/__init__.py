"""Builders that turn a model into a `Problem`."""

from ._affine import affine
from ._composite import composite
from ._constrained import constrained
from ._matrix_game import matrix_game
from ._minimax import minimax
from ._nash import nash
from ._quadratic_program import quadratic_program

__all__ = [
    "affine",
    "composite",
    "constrained",
    "matrix_game",
    "minimax",
    "nash",
    "quadratic_program",
]
