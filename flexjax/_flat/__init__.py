"""The problem on flat vectors, and what can be measured at one of its points."""
