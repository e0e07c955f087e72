"""One interior-point method for programs, sparse complementarity and constrained games."""
