"""The paper's methods, for every problem that has no kind of its own and every solver by name."""
