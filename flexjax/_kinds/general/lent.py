"""Newton's direction on a factorisation that the loop lends it.

The loop also needs F's Jacobian for the units, and a factor for the test of success. Each place
that forms them would be compiled apart, so the loop forms them in one place for all three, and
leaves Newton's next proposal in the direction's memory.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._directions.base import no_proposal
from ..._directions.handover import Stages
from ..._directions.newton import Newton, Path
from ..._flat.point import Point
from ..._flat.problem import FlatProblem
from ..._solvers.base import AbstractState
from ..._util.arrays import Flag, Vector


class Loan(NamedTuple):
    path: Path
    proposal: Vector
    is_fresh: Flag  # whether the proposal is for the present point


class LentNewton(Newton):
    def init(self, problem: FlatProblem, point: Point) -> Any:
        return Loan(super().init(problem, point), no_proposal(point), jnp.array(False))

    def propose(self, problem: FlatProblem, point: Point, memory: Any) -> tuple[Vector, Any]:
        spent = memory._replace(proposal=no_proposal(point), is_fresh=jnp.array(False))
        return memory.proposal, spent

    def evaluations(self, problem: FlatProblem, memory: Any) -> tuple[int, int]:
        return 0, 0  # The loop counts them.


def _find(kind: type, tree: Any) -> Any:
    is_wanted = lambda x: isinstance(x, kind)
    return next(filter(is_wanted, jax.tree.leaves(tree, is_wanted)), None)


def loan_in(state: AbstractState) -> Loan | None:
    return _find(Loan, state)


def with_loan(state: AbstractState, loan: Loan) -> AbstractState:
    is_loan = lambda x: isinstance(x, Loan)
    return jax.tree.map(lambda x: loan if is_loan(x) else x, state, is_leaf=is_loan)


def needs_proposal(state: AbstractState) -> Flag:
    """Whether the next step is Newton's, and must wait for the loop."""
    loan, stages = loan_in(state), _find(Stages, state)
    if loan is None:
        return jnp.array(False)
    return ~loan.is_fresh if stages is None else ~loan.is_fresh & stages.handed_over
