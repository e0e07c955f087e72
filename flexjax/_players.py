"""Pickles of a `Problem` look for these classes here."""

from ._operators.players import PlayerGradients, SaddleField

__all__ = ["PlayerGradients", "SaddleField"]
