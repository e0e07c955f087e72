"""The steps of a solver, the rule that stops them, and the bare method as a last resort."""
