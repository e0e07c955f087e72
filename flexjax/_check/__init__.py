"""`check`: a sampled test of what the solvers assume."""
