"""Directions, one a file."""
