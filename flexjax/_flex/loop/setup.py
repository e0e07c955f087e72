"""What the loop is told before it starts."""

import equinox as eqx

from ..._util.arrays import Mask
from ..solver import AbstractSolver


class Setup(eqx.Module):
    """A solver, and what the loop does around it."""

    solver: AbstractSolver
    is_scaled: bool = eqx.field(static=True, default=False)
    maximiser: Mask | None = None  # its unknowns, if the problem is a saddle point of two players
    # The steps in which the residual must fall threefold, if a method with a factor can take over.
    window: int | None = eqx.field(static=True, default=None)
    patience: int = eqx.field(static=True, default=48)  # steps without progress, before a stall
    work: int = eqx.field(static=True, default=1)  # about how many extragradient steps a step is
    # Small errors bound what a finite game's players could gain, so no distance is measured.
    is_game: bool = eqx.field(static=True, default=False)
