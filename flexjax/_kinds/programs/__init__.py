"""Problems whose prox only bounds each entry: programs, constrained problems and game trees."""
