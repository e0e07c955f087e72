"""Operators, one kind a file."""
