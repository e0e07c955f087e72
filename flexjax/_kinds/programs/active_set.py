"""Pickles look for this class here."""

from ..active_set.kind import ActiveSet

__all__ = ["ActiveSet"]
