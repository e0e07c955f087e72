"""Finite games: zero-sum ones, exact or with a temperature, and those with general sums."""
