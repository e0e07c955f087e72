"""The paper's methods, their directions and baselines, and the loop that steps them."""
