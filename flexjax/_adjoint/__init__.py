"""Derivatives of the solution. Pickles look for the two adjoints here."""

from .implicit import Implicit
from .unrolled import Unrolled

__all__ = ["Implicit", "Unrolled"]
