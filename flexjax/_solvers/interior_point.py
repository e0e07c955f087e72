"""Pickles look for this class here."""

from .._kinds.programs.interior_point import InteriorPoint

__all__ = ["InteriorPoint"]
