"""Small dense programs by the active-set method. Its last table is the derivative.

The table squares the condition number of the rows, and needs a definite P. So the default gives
the members that it cannot finish to the interior-point method.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._flat.distance import evidence_from, size_of_zero
from ..._flat.point import Candidate, evals, residual_norm
from ..._flat.problem import FlatProblem
from ..._linalg.refinement import refined
from ..._linalg.sensitivity import Sensitivity, System, of_regular
from ..._linalg.sparse import spread
from ..._linalg.table import marks
from ..._schedule.batching import if_shared
from ..._schedule.branches import blank_like, unless
from ..._solution import Status
from ..._solvers.direct import AbstractDirectSolver
from ..._success import Evidence, accepts
from ..._util.arrays import Flag, Scalar, Vector, all_finite, divide, eps, power_of_two
from ..._util.inputs import is_sparse
from ..base import Outcome, Request, status_of
from . import certificates, finish
from .dual_pivots import Pivots, pivot_to_optimum
from .kind import AbstractBounded, Bounds, by_interior_point
from .model import Model, model_of
from .tables import LastTable, Tables, stiffened, tables_of

_PIVOTS_PER_ROW = 8  # random programs need about one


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


class Active(AbstractBounded):
    """As the default it counts its pivots as one step, and leaves certificates to its rescue."""

    is_default: bool = eqx.field(static=True)
    shared: Tables | None = None  # made once for a batch that shares P
    is_steady: ClassVar[bool] = False

    @property
    def has_rescue(self) -> bool:
        return self.is_default

    @property
    def can_be_singular(self) -> bool:
        return self.is_default

    def solve(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        like = eqx.filter_eval_shape(_blank_outcome, problem, request)
        is_shared = lambda _, problem, *rest: problem.operator.P
        ways = (Active._together, 0), (AbstractBounded.solve, 0)
        return if_shared(is_shared, *ways, self, problem, z0, request, like=like)

    def _together(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        program: Any = problem.operator
        kind = dataclasses.replace(self, shared=_tables(program.P, program.A, _has_box(problem)))
        return AbstractBounded.solve(kind, problem, z0, request)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        tables = self._definite_tables(problem)
        model = model_of(dataclasses.replace(problem, units=tables.units))
        assert model.affine is not None
        G, first, max_steps = tables.rows, z0.size - len(tables.rows), request.options.max_steps
        z = -tables.inverse @ model.affine[0][: len(tables.inverse)]
        most = _PIVOTS_PER_ROW * len(G)
        bounds = model.lower[first:], model.upper[first:]
        table, end = pivot_to_optimum(
            tables.table,
            G @ z,
            jnp.abs(G) @ jnp.abs(z),
            *bounds,
            most if self.is_default else min(most, max_steps),
        )
        factor = LastTable(tables.inverse, G, table, end.sides != 0)
        sides = jnp.pad(end.sides, (first, 0))
        at, evidence = _judged(model, factor, sides, model.problem.over_units(z0))
        residual = residual_norm(model.problem.over_units(evidence.error))
        is_right = accepts(evidence, residual, request.tolerance)
        steps = jnp.int32(1) if self.is_default else end.taken
        status = status_of(is_right, residual, ~is_right & (steps >= max_steps))
        point = at.value
        if not self.is_default:
            found = point, status
            disprove = lambda: _disproved(model, factor, sides, end, *found)
            point, status = unless(is_right | (end.is_stuck == 0), found, disprove)
        ending = point, status, residual, steps, evals(problem, 3, 0)
        piece = Bounds(tables.units, finish.bearing(model, at, sides), jnp.ones_like(residual))
        return Outcome(*ending, piece, jnp.int32(0), jnp.array(True), factor)

    def rescue(self, problem: FlatProblem, z0: Vector, request: Request, first: Outcome) -> Outcome:
        options = request.options._replace(max_steps=request.options.max_steps - 1)
        found = by_interior_point(problem, z0, Request(request.tolerance, options))
        cost = dict(steps=first.steps + found.steps, evals=first.evals + found.evals)
        return found._replace(**cost, has_factor=jnp.array(False))

    def _definite_tables(self, problem: FlatProblem) -> Tables:
        """Those of P, or else of P made stiffer. The loop compiles their making only once."""
        program: Any = problem.operator
        has_box, is_equation = _has_box(problem), model_of(problem).is_fixed

        def make(last: tuple[Tables, Scalar]) -> tuple[Tables, Scalar]:
            stiffer = lambda: stiffened(program.P, program.A, is_equation)
            return tables_of(unless(last[1] == 0, program.P, stiffer), program.A, has_box), last[
                1
            ] + 1

        def goes_on(last: tuple[Tables, Scalar]) -> Flag:
            return (last[1] == 0) | ((last[1] == 1) & ~last[0].is_definite & jnp.any(is_equation))

        start = self.shared or blank_like(_tables.eval_shape(program.P, program.A, has_box))
        return lax.while_loop(goes_on, make, (start, jnp.int32(self.shared is not None)))[0]


_tables = jax.jit(tables_of, static_argnums=2)


def _has_box(problem: FlatProblem) -> bool:
    """A program without rows gets an infinite box, so that its table is not empty."""
    program: Any = problem.operator
    return len(program.A) == 0 or not all(x.is_free or x.is_dual for x in problem.proxes)


def _blank_outcome(problem: FlatProblem, request: Request) -> Outcome:
    program: Any = problem.operator
    z, count = jnp.zeros(problem.layout.size, problem.layout.dtype), jnp.int32(0)
    k, n = z.size if _has_box(problem) else len(program.A), len(program.P)
    V, G, table = (jnp.zeros(shape, z.dtype) for shape in ((n, n), (k, n), (k, k)))
    factor = LastTable(V, G, table, jnp.zeros(k, bool)) if request.keeps_factor else None
    ending = z, count, z[0], count, evals(problem, 0, 0)
    return Outcome(*ending, Bounds(z, z.astype(count.dtype), z[0]), count, z[0] > 0, factor)


def _solved(model: Model, factor: LastTable, sides: finish.Sides, b: Vector) -> Vector:
    """The table is rough, so its answer is refined against the program. NaN if that fails."""
    moves, J = finish.is_moving(model, sides), model.linearise(b)[1]
    size = power_of_two(jnp.max(jnp.abs(b)))
    apply = lambda x: jnp.where(moves, J @ x, x)
    return size * refined(apply, factor.solve, divide(b, size), jnp.int32(0), model.is_dual)


def _judged(
    model: Model, factor: LastTable, sides: finish.Sides, start: Vector
) -> tuple[Candidate, Evidence]:
    """The feasible point on these sides, and the evidence for it."""
    reached = _solved(model, factor, sides, -finish.equations(model, jnp.zeros_like(start), sides))
    has_settled = all_finite(reached)
    reached = finish.snapped(model, jnp.where(has_settled, reached, 0), sides)
    has_crossed = model.is_dual & ~model.is_fixed & (reached * sides.astype(start.dtype) < 0)
    at = model.candidate(model.feasible(jnp.where(has_crossed, 0, reached)))
    moves, J = finish.is_moving(model, sides), model.linearise(start)[1]
    own = lambda x: jnp.where(moves, x, 0)
    system = System(J.__matmul__, factor.solve, lambda x: spread(J, own(x)), moves, model.is_dual)

    def measure(system: System, error: Vector, terms: Vector) -> Sensitivity:
        found, n = of_regular(system, error, terms), len(factor.inverse)
        forces = jnp.where(model.is_dual, reached, -at.F)
        hidden = _hidden_move(model, factor, sides, reached[:n], forces)
        moves = jnp.pad(hidden * jnp.sqrt(jnp.diagonal(factor.inverse)), (0, start.size - n))
        return found._replace(step=jnp.maximum(found.step, moves))

    terms, lent = model.terms(at), size_of_zero(model.problem, start)
    evidence, _ = evidence_from(system, at, terms, lent, None, measure=measure)
    return at, evidence._replace(uncertainty=jnp.where(has_settled, evidence.uncertainty, 1))


def _hidden_move(
    model: Model, factor: LastTable, sides: finish.Sides, z: Vector, forces: Vector
) -> Scalar:
    """How far the solution can be from that of these sides, in the norm of P.

    An active row may pull the wrong way. An inactive one may be violated, or so nearly met that
    rounding leaves it open; the more nearly the active rows span it, the further it then moves z.
    """
    G, first = factor.rows, len(sides) - len(factor.rows)
    lower, upper, forces = model.lower[first:], model.upper[first:], forces[first:]
    values, is_equation = G @ z, lower == upper
    sides = jnp.where(factor.is_active, sides[first:], jnp.where(upper + lower < 2 * values, 1, -1))
    sides = jnp.where(is_equation, 0, sides).astype(z.dtype)
    lengths = jnp.sqrt(G**2 @ jnp.diagonal(factor.inverse))
    pulled = jnp.max(jnp.where(factor.is_active, jnp.maximum(-sides * forces, 0) * lengths, 0))
    doubts = jnp.maximum(lower - values, values - upper) + eps(z) * (jnp.abs(G) @ jnp.abs(z))
    is_open = ~factor.is_active & ((doubts > 0) | is_equation)

    def by_open_rows() -> Scalar:
        slopes = factor.slopes(sides)
        # An equation that is left out must be redundant, or the derivative would not keep it.
        moves = jnp.where(is_equation, jnp.inf, doubts / slopes)
        return jnp.maximum(pulled, jnp.max(jnp.where(is_open & (slopes != 0), moves, 0)))

    return unless(~jnp.any(is_open), pulled, by_open_rows)


def _disproved(
    model: Model, factor: LastTable, sides: finish.Sides, end: Pivots, point: Vector, status: Any
) -> tuple[Vector, Any]:
    """A row that no pivot can bring in contradicts the active ones. Its column is the proof."""
    push = jnp.where(model.is_dual, end.is_stuck, -end.is_stuck).astype(point.dtype)
    b = jnp.where(marks(point, end.row + len(sides) - len(end.sides)), push, 0)
    length = power_of_two(jnp.maximum(jnp.max(jnp.abs(jnp.where(model.is_dual, 0, point))), 1))
    ray = model.feasible(length * _solved(model, factor, sides, b))
    found = jnp.where(model.is_dual, ray, point)
    is_proven = certificates.proves(model, found, jnp.int32(certificates.NEAREST))
    return jnp.where(is_proven, found, point), jnp.where(is_proven, Status.INFEASIBLE.value, status)
