"""Models from other libraries. Each needs its extra: `cvxpy` or `openspiel`."""

from ._cvxpy import from_cvxpy
from ._openspiel import from_openspiel, to_openspiel

__all__ = ["from_cvxpy", "from_openspiel", "to_openspiel"]
