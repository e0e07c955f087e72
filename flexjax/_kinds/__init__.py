"""One folder for each kind of problem. `base` says what a kind owes."""
