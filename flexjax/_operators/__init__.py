"""Operators, one kind a file. Pickles of a `Problem` look for these classes here."""

from .affine import Affine
from .bilinear import Bilinear, QuadraticSaddle
from .logistic import Logistic

__all__ = ["Affine", "Bilinear", "Logistic", "QuadraticSaddle"]
