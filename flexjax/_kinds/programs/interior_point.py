"""Pickles look for this class here."""

from ..interior.solver import InteriorPoint

__all__ = ["InteriorPoint"]
