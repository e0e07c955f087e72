"""Benchmarks and experiments. Run each as `python -m benchmarks.NAME` from the checkout."""

import os

# These pin OpenBLAS to slow kernels, which would be unfair to the NumPy peers.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)
