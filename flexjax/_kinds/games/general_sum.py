"""Finite games with any payoffs. They are not monotone, so the logit path takes FLEX's place.

Where an exact game of two players loses that path, the method of Lemke and Howson takes over.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._flat.problem import FlatProblem
from ..._jax.ways import Way, in_turn
from ..._util.arrays import Vector
from ..base import Outcome, Request
from ..natural import AbstractNatural
from .lemke_howson import by_lemke_howson
from .profiles import judged
from .tracing import follow_path, typical_size


class GeneralSum(AbstractNatural):
    is_exact_pair: bool = eqx.field(static=True)
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    @property
    def has_fallback(self) -> bool:
        return self.is_exact_pair

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        game: Any = problem.operator
        scale = typical_size(game.payoffs)
        z, steps = follow_path(problem, z0, scale, request.aim, request.options.max_steps)
        return judged(problem, z, scale, steps, request)

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        return by_lemke_howson(problem, jnp.int32(0), request, first.steps)
