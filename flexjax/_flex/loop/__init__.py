"""The one loop that runs a stepping solver, and how it knows when to stop."""
