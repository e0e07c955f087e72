"""What JAX's transformations and compiler make of a solve: batches, meshes, branches and float64."""
