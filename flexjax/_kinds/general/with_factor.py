"""Newton's method as a kind: the default for a small F, and the fallback of several others."""

from typing import ClassVar

from ..._flat.curvature import Players
from ..._flat.jacobians import blank_factor
from ..._flat.natural_map import NaturalMap
from ..._flat.options import empty_history
from ..._flat.problem import FlatProblem
from ..._jax.ways import Way, in_turn
from ..._util.arrays import Vector
from ..base import Outcome, Request, blank_outcome
from ..natural import AbstractNatural
from .newton.method import Method


class WithFactor(AbstractNatural):
    players: Players | None = None  # if success needs the second-order condition too
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    def blank(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        factor = blank_factor(problem) if request.keeps_factor else None
        return blank_outcome(z0, NaturalMap(z0, z0[0], z0), request, factor)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        nothing = self.blank(problem, z0, request)
        nothing = nothing._replace(history=empty_history(request.options, z0))
        return self.resume(problem, z0, request, nothing)

    def resume(self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome) -> Outcome:
        so_far = dict(steps=first.steps, evals=first.evals, history=first.history)
        earlier = self.blank(problem, z0, request)._replace(**so_far)
        return Method(problem, z0, request, self.players).solve(earlier)
