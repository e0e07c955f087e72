"""Pickles look for this class here."""

from .._kinds.interior.solver import InteriorPoint

__all__ = ["InteriorPoint"]
