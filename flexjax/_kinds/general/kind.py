"""Any monotone problem, by a solver that takes steps."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._flat.piece import Piece
from ..._flat.point import evals
from ..._flat.problem import FlatProblem
from ..._linalg.base import AbstractInverse
from ..._loop.progress import show_progress
from ..._util.arrays import Count, Vector
from ..base import Outcome, Request
from ..natural import AbstractNatural
from .plan import Plan
from .turns import Loop, Turn


class General(AbstractNatural):
    plan: Plan
    may_factorise: bool = eqx.field(static=True)  # for the derivative, if the loop keeps no factor
    is_steady: ClassVar[bool] = False

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        loop = Loop(problem, z0, self.plan, request)
        return _conclude(loop, loop.run())

    def unrolled(
        self, problem: FlatProblem, z0: Vector, request: Request, bounded_loop: Callable
    ) -> Outcome:
        """The same in a loop that reverse mode can run through."""
        loop = Loop(problem, z0, self.plan, request)
        return _conclude(loop, loop.run_bounded(bounded_loop))

    def examine(
        self, problem: FlatProblem, point: Vector, piece: Piece
    ) -> tuple[AbstractInverse, Count] | None:
        return super().examine(problem, point, piece) if self.may_factorise else None


def _conclude(loop: Loop, end: Turn) -> Outcome:
    driver, carry, options = loop.driver(end.units, end.infinite), end.carry, loop.request.options
    problem, state = driver.problem, carry.state
    point, status, residual = driver.answer(carry, state.exact_candidate(problem))
    if options.progress:
        show_progress(carry.steps, options.max_steps, residual, done=True)
    counts = state.evals + carry.monitor.spent + evals(problem, int(state.candidate_is_estimate), 0)
    piece = Piece(end.units, lax.stop_gradient(state.step_size.value))
    _, _, flatness, factor = end.measured
    history = carry.history
    if history is not None and options.padding is not None:
        history = jnp.where(jnp.isnan(history), options.padding, history)
    ending = point, status, residual, carry.steps, counts
    return Outcome(*ending, piece, flatness, end.has_factor, factor, history)
