"""How far a point is from solving a problem. All of these work under `jit` and `vmap`."""

from ._regret import duality_gap, regret
from ._residuals import gap_bound, lyapunov, natural_residual, rate_bound, tangent_residual

__all__ = [
    "duality_gap",
    "gap_bound",
    "lyapunov",
    "natural_residual",
    "rate_bound",
    "regret",
    "tangent_residual",
]
