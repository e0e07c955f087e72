"""Which kind solves a problem. This is the only place that asks what kind of problem it holds."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ._adjoint.base import AbstractAdjoint
from ._flat.curvature import EXEMPT, Players
from ._flat.jacobians import fits_dense, has_forward_derivative, has_reverse_derivative
from ._flat.options import Options
from ._flat.problem import FlatProblem
from ._flat.sparsity import with_sparsity
from ._flex.loop.setup import Setup
from ._flex.solver import AbstractDirectSolver, AbstractSolver
from ._kinds import conditions
from ._kinds.base import AbstractKind
from ._kinds.games.exact import ExactGame
from ._kinds.games.general_sum import GeneralSum
from ._kinds.games.lemke_howson import Bimatrix, LemkeHowson, is_exact_pair
from ._kinds.games.logit import LogitGame
from ._kinds.games.matrix import as_game, is_finite_game, restated
from ._kinds.games.pivoting import Pivoting
from ._kinds.general.default import can_factorise, default_kind, setup_for_game
from ._kinds.general.with_factor import WithFactor
from ._kinds.general.without_factor import WithoutFactor
from ._kinds.layers.kind import AffineLayer
from ._kinds.programs.active_set.kind import ActiveSet, DenseProgram
from ._kinds.programs.interior.kind import Interior
from ._kinds.programs.interior.solver import InteriorPoint
from ._kinds.widened import Widened
from ._losses import AbstractConstrained, owners_of
from ._operator import AbstractReduced
from ._problem import Problem
from ._util.arrays import Mask, Vector
from ._util.inputs import cast, is_sparse
from ._util.layout import Layout
from .problems._minimax import SaddleField


class Description(NamedTuple):
    """The flat problem, and what else its builder knew."""

    problem: FlatProblem
    players: Players | None  # if it is stated by losses, and these have second derivatives
    maximiser: Mask | None  # its unknowns, if the problem is a saddle point of two players
    cold_start: Vector | None  # that a constrained problem was built with, in case `z0` fails
    needs_float64: bool
    is_singular: bool  # whether some unknown is known to have no curvature


def described(
    problem: Problem, flat: FlatProblem, z0: PyTree, reduced: AbstractReduced | None
) -> Description:
    F, owners, players, cold_start = problem.F, owners_of(problem.F, z0), None, None
    is_constrained, maximiser = isinstance(F, AbstractConstrained), None
    if flat.operator.is_bilinear:
        maximiser = np.repeat([False, True], flat.operator.shapes)
    if owners is not None and isinstance(F.players if is_constrained else F, SaddleField):  # pyright: ignore
        maximiser = None if is_constrained else owners == 1
        # The minimiser moves first, so its own loss may curve downward at a local minimax point
        # (Jin, Netrapalli and Jordan 2020).
        owners = np.select([owners == 0, owners == 1], [EXEMPT, 0], owners).astype(np.int32)
    if owners is not None and (has_forward_derivative(flat) or has_reverse_derivative(flat)):
        players = Players(owners, int(owners.max()) + 1)  # pyright: ignore[reportArgumentType]
    shapes = lambda tree: jax.tree.map(np.shape, tree)
    if is_constrained and shapes(problem.start) == shapes(z0):
        cold_start = _flatten(flat.layout, problem.start)
    flags = (False, False) if reduced is None else (reduced.needs_float64, reduced.is_singular)
    return Description(flat, players, maximiser, cold_start, *flags)  # pyright: ignore


def pick(
    known: Description, solver: AbstractSolver | None, adjoint: AbstractAdjoint, options: Options
) -> tuple[AbstractKind, FlatProblem]:
    """The first kind that suits, and the problem as that kind needs it."""
    problem = known.problem
    # Only the general methods can be watched, or differentiated step by step.
    is_watched = options.history or options.progress or options.max_steps == 0
    needs_loop = is_watched or problem.is_unrolled
    if solver is not None:
        return _as_named(solver, known, adjoint, needs_loop, options)

    if problem.operator.is_normal_form:
        _refuse_loop_for_normal_form(needs_loop)
        return GeneralSum(is_exact_pair(problem)), problem
    if conditions.is_exact_game(problem) and not needs_loop:
        return ExactGame(
            WithFactor() if problem.layout.size > conditions.SMALL_GAME else None
        ), problem
    if conditions.is_logit_game(problem) and not needs_loop:
        return LogitGame(), problem
    if as_game(problem) is not None:
        can_pivot = conditions.is_exact_game(problem) and not problem.is_unrolled
        setup = setup_for_game(problem, Pivoting() if can_pivot else None)
        return _stepped(setup, known, problem, adjoint), _plain_game(problem, True)

    # The kinds that follow scale the problem, after which a stated Lipschitz constant is wrong.
    problem = conditions.with_sparsity_if_constrained(dataclasses.replace(problem, lipschitz=None))
    if conditions.is_small_dense_program(problem) and not (needs_loop or known.is_singular):
        pivoted = DenseProgram(fallback=Interior())
        return Widened(pivoted) if known.needs_float64 else pivoted, problem
    if conditions.suits_interior_point(problem) and not needs_loop:
        return Interior(known.players, known.cold_start), problem
    general = _default(known, problem, adjoint)
    if known.needs_float64 and not problem.is_unrolled:
        is_small = can_factorise(problem)
        return Widened(WithFactor() if is_small else general, is_strict=is_small), problem
    if conditions.may_share_its_matrix(problem) and not needs_loop:
        is_small = problem.layout.size <= conditions.SMALL_MATRIX
        return AffineLayer(WithFactor() if is_small else general, WithFactor()), problem
    return general, problem


def _as_named(
    solver: AbstractSolver,
    known: Description,
    adjoint: AbstractAdjoint,
    needs_loop: bool,
    options: Options,
) -> tuple[AbstractKind, FlatProblem]:
    problem = known.problem
    if isinstance(solver, AbstractDirectSolver) and needs_loop:
        solver.refuse_loop()
    if isinstance(solver, LemkeHowson):
        return Bimatrix(cast(solver.label, np.dtype(np.int32))), problem
    if isinstance(solver, ActiveSet):
        return DenseProgram(fallback=None), problem
    if isinstance(solver, InteriorPoint):
        problem = with_sparsity(problem, may_probe=True)
        # Without a step there is only the start to test, and any method does that alike.
        if options.max_steps == 0:
            return _default(known, problem, adjoint), problem
        return Interior(known.players, known.cold_start), problem
    if solver.is_factorising:
        problem = with_sparsity(problem, may_probe=not fits_dense(problem))
    setup = Setup(solver, is_game=is_finite_game(problem))
    return _stepped(setup, known, problem, adjoint), _plain_game(problem, False)


def _default(known: Description, problem: FlatProblem, adjoint: AbstractAdjoint) -> AbstractKind:
    return default_kind(problem, known.players, known.maximiser, _may_factorise(problem, adjoint))


def _stepped(
    setup: Setup, known: Description, problem: FlatProblem, adjoint: AbstractAdjoint
) -> WithoutFactor:
    return WithoutFactor(
        setup, known.players, _may_factorise(problem, adjoint), problem.layout.size
    )


def _may_factorise(problem: FlatProblem, adjoint: AbstractAdjoint) -> bool:
    is_demanded = getattr(adjoint, "matrix_free", None) is False
    return is_demanded or problem.sparsity is not None or fits_dense(problem)


def _refuse_loop_for_normal_form(needs_loop: bool) -> None:
    if needs_loop:
        raise ValueError(
            "The default solver follows a `normal_form` game's logit path outside the loop, so "
            "it takes no `history`, `progress`, `max_steps=0` or `Unrolled`. Leave that out."
        )


def _plain_game(problem: FlatProblem, drop_dominated: bool) -> FlatProblem:
    """A dense matrix game without huge numbers, unless its L is stated. Any other as it is."""
    game = as_game(problem)
    if game is None or problem.lipschitz is not None or is_sparse(game.operator.A):
        return problem
    return restated(problem, drop_dominated)


_flatten = eqx.filter_jit(Layout.flatten)
