"""Prox-FLEX with Newton's direction and nothing around it: no units, and no test of success.

It converges on every monotone problem that has a solution, so it is the last resort of a method
that has no such guarantee. The caller judges where it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._directions.bounded import Bounded
from .._directions.newton import Newton
from .._flat.point import Candidate
from .._flat.problem import FlatProblem
from .._schedule.sums import norms
from .._solvers.flex import ProxFLEX
from .._solvers.line_search import Acceptance
from .._solvers.point_method import PointState
from .._util.arrays import Count, Flag, Scalar, Vector, eps, select

_PATIENCE = 200  # steps in which the residual must fall by a tenth
_LAST_STEPS = 4  # once the residual is rounding, in which small entries settle


class RoundingAwareFLEX(ProxFLEX):
    """Follows Newton also where V is only rounding, and so can show no progress.

    Small entries, and directions in which F is nearly flat, may be far from settled by then.
    """

    def _acceptance(self) -> Acceptance:
        return super()._acceptance()._replace(trusts_rounding=True)


class _Run(NamedTuple):
    state: PointState
    mark: Scalar  # the residual when it last fell by a tenth
    patience: Count
    steps: Count


def run_bare(
    problem: FlatProblem, z: Vector, max_steps: Count
) -> tuple[Candidate, PointState, Count]:
    """The point at which the method stops improving, its state, and the steps."""
    solver = RoundingAwareFLEX(Bounded(Newton()), backtracks=0)

    def advance(run: _Run) -> _Run:
        state = solver.next_state(problem, run.state)
        now = state.candidate(problem)
        size, residual = norms(now.value, now.error)
        has_fallen = residual < 0.9 * run.mark
        mark, patience = select(
            has_fallen, (residual, jnp.int32(_PATIENCE)), (run.mark, run.patience - 1)
        )
        is_rounding = state.step_size.value * residual <= 4 * eps(z) * size
        last_steps = jnp.minimum(run.patience - 1, _LAST_STEPS)
        return _Run(state, mark, jnp.where(is_rounding, last_steps, patience), run.steps + 1)

    def goes_on(run: _Run) -> Flag:
        return (run.patience > 0) & (run.steps < max_steps)

    infinite = jnp.full((), jnp.inf, z.dtype)
    first = _Run(solver.first_state(problem, z), infinite, jnp.int32(_PATIENCE), jnp.int32(0))
    end = lax.while_loop(goes_on, advance, first)
    return end.state.candidate(problem), end.state, end.steps
