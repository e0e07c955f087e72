"""How far a point is from solving a problem. All of these work under `jit` and `vmap`."""

from ._curvature import curvature
from ._games import game_value, log_strategies
from ._regret import duality_gap, regret
from ._residuals import gap_bound, lyapunov, natural_residual, rate_bound, tangent_residual

__all__ = [
    "curvature",
    "duality_gap",
    "game_value",
    "gap_bound",
    "log_strategies",
    "lyapunov",
    "natural_residual",
    "rate_bound",
    "regret",
    "tangent_residual",
]
