"""Pickles look for this class here."""

from .._kinds.games.pivoting import Pivoting

__all__ = ["Pivoting"]
