"""The one loop that drives every solver, and the one rule that stops it."""
