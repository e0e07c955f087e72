"""The fast path for small dense programs with a definite P."""
