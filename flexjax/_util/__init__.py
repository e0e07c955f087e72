"""Array helpers, pytree layouts and checks of input. They know nothing of problems."""
