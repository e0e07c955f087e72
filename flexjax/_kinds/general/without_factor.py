"""Any problem, by a solver that holds no factor: the default for a large F, or a named solver."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._flat.curvature import Players, descent
from ..._flat.jacobians import factor_fits, products_at
from ..._flat.natural_map import NaturalMap
from ..._flat.options import padded
from ..._flat.probing import slopes_at
from ..._flat.problem import FlatProblem
from ..._flat.scaling import rescale
from ..._flex.loop.loop import Loop, Result
from ..._flex.loop.setup import Setup
from ..._jax.branches import unless
from ..._jax.ways import Way, in_blocks_if_shared
from ..._linalg.rank import Rank
from ..._solution import Status
from ..._util.arrays import Flag, Vector, eps
from ..base import AbstractKind, Outcome, Request, blank_outcome
from ..natural import AbstractNatural, with_new_factor
from ..tangent import Linearised, LinearSolve, by_iteration

# Up to this many unknowns the default factorises. Matrix-free steps win from about 32 unknowns on a
# network layer, but still lose at 64 on a Cournot market, and they take longer to compile.
FEW = 48


class WithoutFactor(AbstractNatural):
    setup: Setup
    players: Players | None  # if success needs the second-order condition too
    fallback: AbstractKind | None = None
    on_cpu: ClassVar[Way] = staticmethod(in_blocks_if_shared)
    handed_on: ClassVar = Status.STALLED, Status.DIVERGED, Status.NONFINITE, Status.SADDLE

    @property
    def has_fallback(self) -> bool:
        return self.fallback is not None

    def blank(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        return blank_outcome(z0, NaturalMap(z0, z0[0], z0), request)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        loop = Loop(problem, z0, self.setup, request.tolerance, request.options)
        return self._outcome(problem, loop.solve())

    def unrolled(
        self, problem: FlatProblem, z0: Vector, request: Request, bounded_loop: Callable
    ) -> Outcome:
        """The same in a loop that reverse mode can run through."""
        loop = Loop(problem, z0, self.setup, request.tolerance, request.options)
        outcome = self._outcome(problem, loop.solve_unrolled(bounded_loop))
        return outcome._replace(history=padded(outcome.history, request.options))

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        """It starts afresh. Where F fades away, the first method may have lost the solution."""
        assert self.fallback is not None
        found = self.fallback.resume(
            problem, z0, Request(request.tolerance, request.options), first
        )
        return found._replace(is_easy=jnp.array(False))

    def linear_solve(self, system: Linearised) -> LinearSolve:
        iteration = system.iteration
        if iteration.matrix_free is None and not factor_fits(system.problem):
            system = dataclasses.replace(system, iteration=iteration._replace(matrix_free=True))
        elif iteration.matrix_free is None and system.problem.layout.size > FEW:
            return by_iteration(system, with_new_factor)
        return super().linear_solve(system)

    def _outcome(self, problem: FlatProblem, end: Result) -> Outcome:
        plain = dataclasses.replace(problem, is_unrolled=False)
        scaled, z = lax.stop_gradient((end.scaling.applied(plain), end.point))
        status, at = end.status, NaturalMap(scaled.scaling, end.step_size)
        if (players := self.players) is not None:
            is_solved = status == Status.SUCCESS.value
            test = lambda: _is_saddle(scaled, z, players)
            status = jnp.where(
                unless(~is_solved, jnp.array(False), test), Status.SADDLE.value, status
            )
        if self.setup.is_scaled or self.has_fallback:  # These meet outcomes of the other method.
            ones = scaled.times_scaling(jnp.ones_like(z))
            v = z if problem.is_free else at.prox_input(scaled, z, scaled.F(z))
            at = NaturalMap(ones, end.step_size, v)
        ending = end.point, status, end.residual, end.steps, end.evals
        # No factor has shown the rank, so a singular Jacobian must be allowed for.
        return Outcome(*ending, at, jnp.int32(Rank.SINGULAR.value), end.is_easy, None, end.history)


def _is_saddle(problem: FlatProblem, z: Vector, players: Players) -> Flag:
    """The second-order test, in a scaling of its own, since a named solver has none."""
    scaling = rescale(problem, z, slopes_at(problem, z), True, balances=False).scaling
    z, problem = problem.times_scaling(z) / scaling, dataclasses.replace(problem, scaling=scaling)
    J, F, one = products_at(problem, z), problem.F(z), jnp.ones((), z.dtype)
    # A monotone F has a convex loss for each player, and one test shows that for all of them.
    joint = J.apply
    if players.count > 1 and J.has_transpose:
        joint = lambda x: (J.apply(x) + jax.linear_transpose(J.apply, z)(x)[0]) / 2
    largest = jnp.max(jnp.abs(z))
    doubt = 4 * jnp.abs(z - problem.prox(z - F, one)) + 64 * eps(z) * jnp.where(
        largest > 0, largest, 1
    )
    return descent(problem, players, J.apply, joint, z - F, doubt).curvature < 0
