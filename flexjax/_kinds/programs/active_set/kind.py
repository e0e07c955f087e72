"""Small dense programs by the active-set method. Its last tableau is the derivative.

The tableau squares the condition number of the rows, and needs a P that is definite where the
equations hold. So the default gives the members that it cannot finish to the interior-point method.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...._flat.candidate import Candidate, evals, residual_norm
from ...._flat.problem import FlatProblem
from ...._flex.solver import AbstractDirectSolver
from ...._jax.branches import blank_like, unless
from ...._jax.sharing import if_shared
from ...._jax.ways import Way, in_turn
from ...._linalg.tableau import one_hot
from ...._solution import Status
from ...._success import Tolerance, accepts
from ...._util.arrays import Count, Flag, Matrix, Scalar, Vector, eps, power_of_two
from ...._util.inputs import is_sparse
from ...base import Outcome, Request, blank_outcome, status_of
from ...tangent import Linearised, LinearSolve, by_factor, by_one_try
from .. import certificates
from ..bounds import AbstractBounded, Active, BoundedModel, Bounds, model_of
from ..interior.kind import Interior, on_active_set
from .dual_pivots import PivotState, initial_state, pivot_to_optimum, refreshed, with_dependent_rows
from .evidence import judged, solved
from .tableaux import LastTableau, Tableaux, stiffened, tableaux_of

_PIVOTS_PER_ROW = 8  # random programs need about one
_ROUNDS = 3  # of pivots and refinement; about one program in a thousand needs a second


class ActiveSet(AbstractDirectSolver):
    """The dual active-set method of Goldfarb and Idnani (1983), for a dense `quadratic_program`.

    It is the fastest method for a batch of small programs, and the default tries it first on
    those. Naming it spares compiling the interior-point method behind it. P must be definite
    along the directions that the equations leave free, and the prox a box or `None`. Otherwise,
    or if rows are nearly parallel, choose `InteriorPoint`. A step is a pivot. It ignores the
    start, and takes no `history`, `progress` or `Unrolled`.
    """

    def validate(self, problem: FlatProblem) -> Any:
        if not suits_pivots(problem):
            raise ValueError(
                "`ActiveSet` needs a `quadratic_program` with dense matrices, and a prox that is "
                "`None`, `NonNegative` or `Box`. Use `InteriorPoint` or the default solver."
            )
        return True


def suits_pivots(problem: FlatProblem) -> bool:
    program: Any = problem.operator
    if not program.is_program or is_sparse(program.A):
        return False
    return problem.has_bounds and not any(x.is_penalty and not x.is_dual for x in problem.proxes)


class DenseProgram(AbstractBounded):
    """As the default it counts its pivots as one step, and leaves certificates to `Interior`."""

    is_default: bool = eqx.field(static=True)  # false if the user named the method
    shared: Tableaux | None = None  # made once for a batch that shares P
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    @property
    def has_fallback(self) -> bool:
        return self.is_default

    def solve(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        like = eqx.filter_eval_shape(self.blank, problem, z0, request)
        is_shared = lambda _, problem, *rest: problem.operator.P
        ways = (DenseProgram._together, 0), (AbstractBounded.solve, 0)
        return if_shared(is_shared, *ways, self, problem, z0, request, like=like)

    def blank(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        program: Any = problem.operator
        k, n = z0.size if _has_box(problem) else len(program.A), len(program.P)
        V, G, tableau = (jnp.zeros(shape, z0.dtype) for shape in ((n, n), (k, n), (k, k)))
        factor = LastTableau(V, G, tableau, jnp.zeros(k, bool))
        return blank_outcome(z0, Bounds(z0, z0.astype(jnp.int32), z0), request, factor)

    def _together(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        program: Any = problem.operator
        shared = _tableaux_of(program.P, program.A, _has_box(problem))
        return AbstractBounded.solve(dataclasses.replace(self, shared=shared), problem, z0, request)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        tableaux = self._definite_tableaux(problem)
        model = model_of(dataclasses.replace(problem, scaling=tableaux.scaling))
        max_steps, max_pivots = request.options.max_steps, _PIVOTS_PER_ROW * len(tableaux.rows)
        max_pivots = max_pivots if self.is_default else min(max_pivots, max_steps)
        goal = request.tolerance, model.problem.over_scaling(z0)
        last = _by_rounds(model, tableaux, *goal, max_pivots)
        end, at, residual, is_right = last.end, last.at, last.residual, last.is_right
        first, diagonal = z0.size - len(tableaux.rows), jnp.diagonal(tableaux.tableau)
        reached = _bounds_reached(model, tableaux.rows, at, last.round_off)
        at_bound = jnp.where(is_right, reached[first:], 0)
        tableau, active = with_dependent_rows(last.tableau, end, diagonal, at_bound)
        factor = LastTableau(tableaux.inverse, tableaux.rows, tableau, active != 0)
        active = jnp.pad(active, (first, 0))
        steps = jnp.int32(1) if self.is_default else end.pivot_count
        status = status_of(is_right, residual, steps >= max_steps)
        point = at.value
        if not self.is_default:
            found = point, status
            disprove = lambda: _disproved(model, factor, active, end, *found)
            point, status = unless(is_right | (end.infeasible_side == 0), found, disprove)
        ending = point, status, residual, steps, evals(problem, 3, 0)
        active = model.with_side_of_equal_bounds(active, at.value, at.F)
        active_set = Bounds(tableaux.scaling, active, jnp.zeros_like(point))
        return Outcome(*ending, active_set, jnp.int32(0), jnp.array(True), factor)

    def fall_back(
        self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome
    ) -> Outcome:
        options = request.options._replace(max_steps=request.options.max_steps - 1)
        found = Interior().attempt(problem, z0, Request(request.tolerance, options))
        cost = dict(steps=first.steps + found.steps, evals=first.evals + found.evals)
        return found._replace(**cost)

    def linear_solve(self, system: Linearised) -> LinearSolve:
        if self.is_default and system.outcome.factor is None:
            return by_one_try(system, on_active_set)
        return by_factor(system, on_active_set if self.is_default else None)

    def _definite_tableaux(self, problem: FlatProblem) -> Tableaux:
        """Those of P, or else of P made stiffer. The loop compiles their making only once."""
        program: Any = problem.operator
        has_box, is_equation = _has_box(problem), model_of(problem).is_fixed

        def make(last: tuple[Tableaux, Count]) -> tuple[Tableaux, Count]:
            made = last[1]
            P = unless(made == 0, program.P, lambda: stiffened(program.P, program.A, is_equation))
            return tableaux_of(P, program.A, has_box), made + 1

        def goes_on(last: tuple[Tableaux, Count]) -> Flag:
            tableaux, made = last
            return (made == 0) | ((made == 1) & ~tableaux.is_definite & jnp.any(is_equation))

        start = self.shared or blank_like(_tableaux_of.eval_shape(program.P, program.A, has_box))
        return lax.while_loop(goes_on, make, (start, jnp.int32(self.shared is not None)))[0]


_tableaux_of = jax.jit(tableaux_of, static_argnums=2)


def _bounds_reached(model: BoundedModel, rows: Matrix, at: Candidate, round_off: Vector) -> Active:
    """The bounds that the point lies on, up to its round-off, with a multiplier or without."""
    x, n = model.swap(at.value, -at.F)[0], rows.shape[1]
    sizes = jnp.abs(at.value[:n])
    # An entry that has cancelled to zero keeps a trace of the larger ones that it came from.
    round_off = round_off[:n] + eps(x) * sizes + eps(x) ** 1.5 * jnp.max(sizes)
    near = 4 * jnp.pad(jnp.abs(rows) @ round_off, (x.size - len(rows), 0))
    return model.active_set(jnp.stack([x <= model.lower + near, x >= model.upper - near]))


def _has_box(problem: FlatProblem) -> bool:
    """A program without rows gets an infinite box, so that its tableau is not empty."""
    program: Any = problem.operator
    return len(program.A) == 0 or not all(x.is_free or x.is_dual for x in problem.proxes)


class _PivotRound(NamedTuple):
    tableau: Matrix
    end: PivotState
    start: PivotState  # of the next round
    at: Candidate
    round_off: Vector  # how far it can move each entry of the point
    residual: Scalar
    is_right: Flag
    rounds_left: Count


def _by_rounds(
    model: BoundedModel, tableaux: Tableaux, tolerance: Tolerance, z0: Vector, max_pivots: int
) -> _PivotRound:
    """Pivot, refine and judge. The refined point can show a violation that rounding had hidden."""
    G, n, zeros = tableaux.rows, len(tableaux.inverse), jnp.zeros_like(z0)
    first = zeros.size - len(G)
    fixed = jnp.diagonal(tableaux.tableau), model.lower[first:], model.upper[first:]

    def one_round(last: _PivotRound) -> _PivotRound:
        tableau, end = pivot_to_optimum(last.tableau, last.start, *fixed)
        factor = LastTableau(tableaux.inverse, G, tableau, end.active != 0)
        active = jnp.pad(end.active, (first, 0))
        at, evidence, reached, round_off = judged(model, factor, active, last.at.value, z0)
        residual = residual_norm(model.problem.over_scaling(at.error))
        is_right = accepts(evidence, residual, tolerance)
        multipliers = jnp.where(model.is_dual, reached, -at.F)[first:]
        start = refreshed(end, G, reached[:n], multipliers, max_pivots)
        has_pivoted = end.pivot_count > last.start.pivot_count
        goes_on = ~is_right & (evidence.uncertainty < jnp.inf) & has_pivoted
        rounds_left = jnp.where(goes_on, last.rounds_left - 1, 0)
        return _PivotRound(tableau, end, start, at, round_off, residual, is_right, rounds_left)

    start = initial_state(tableaux.tableau, G, -tableaux.inverse @ model.F(zeros)[:n], max_pivots)
    blank = Candidate(zeros, zeros, zeros), zeros, zeros[0], jnp.array(False), jnp.int32(_ROUNDS)
    begun = _PivotRound(tableaux.tableau, start, start, *blank)
    return lax.while_loop(lambda last: last.rounds_left > 0, one_round, begun)


def _disproved(
    model: BoundedModel,
    factor: LastTableau,
    active: Active,
    end: PivotState,
    point: Vector,
    status: Any,
) -> tuple[Vector, Any]:
    """A row that no pivot can bring in contradicts the active ones. Its column is the proof."""
    push = jnp.where(model.is_dual, end.infeasible_side, -end.infeasible_side).astype(point.dtype)
    b = jnp.where(one_hot(point, end.entering + len(active) - len(end.active)), push, 0)
    length = power_of_two(jnp.maximum(jnp.max(jnp.abs(jnp.where(model.is_dual, 0, point))), 1))
    length /= power_of_two(jnp.asarray(certificates.VIOLATION_PER_MULTIPLIER, point.dtype))
    ray = model.projected(length * solved(model, factor, active, b))
    found = jnp.where(model.is_dual, ray, point)
    is_proven = certificates.proves(model, found, True)
    return jnp.where(is_proven, found, point), jnp.where(is_proven, Status.INFEASIBLE.value, status)
