"""Builders that turn a model into a `Problem`."""

from ._affine import affine
from ._composite import composite
from ._matrix_game import matrix_game
from ._minimax import minimax

__all__ = ["affine", "composite", "matrix_game", "minimax"]
