"""The simplex method as a direction."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._flat.problem import FlatProblem
from ..._flex.directions.base import AbstractDirection, no_proposal, require_dense_fits
from ..._flex.lyapunov import Point
from ..._jax.branches import unless
from ..._util.arrays import Flag, Vector
from .exact import equilibrium
from .matrix import as_game


class Pivoting(AbstractDirection):
    """Proposes the equilibrium of a `matrix_game` that the simplex method finds, once.

    It is the fastest way to an exact equilibrium up to a few thousand actions. Rounding or
    cycling can leave it short, so follow it with another direction, as in
    `Handover(Pivoting(), Newton(), window=1)`. It ignores the start, and does not work
    with `Unrolled`.
    """

    def init(self, problem: FlatProblem, point: Point) -> Bool[Array, ""]:
        game = as_game(problem)
        if game is None or not game.is_exact or problem.is_unrolled:
            raise ValueError(
                "`Pivoting` needs a `matrix_game` at temperature 0, and `Implicit()`. "
                "Use `Newton` or `Anderson`."
            )
        require_dense_fits("The direction `Pivoting`", point.z)
        return jnp.array(False)

    def restart(self, problem: FlatProblem, point: Point, memory: Flag) -> Flag:
        return memory

    def propose(self, problem: FlatProblem, point: Point, memory: Flag) -> tuple[Vector, Flag]:
        jump = lambda: equilibrium(problem) - point.z
        return unless(memory, no_proposal(point), jump), jnp.array(True)
