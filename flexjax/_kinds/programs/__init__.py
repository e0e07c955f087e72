"""Pickles look for two solvers in this folder."""
