"""What JAX makes of a solve: batches, meshes, branches and float64."""
