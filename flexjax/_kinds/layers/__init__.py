"""Affine problems that share their matrix, such as an equilibrium layer on a batch of inputs."""
