"""What `solve` finds out about a problem before it picks a kind: only shapes and structure."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ._flat.curvature import EXEMPT, Players
from ._flat.flatten import flat_start
from ._flat.jacobians import fits_dense, has_forward_derivative, has_reverse_derivative
from ._flat.problem import FlatProblem
from ._flat.sparsity import with_sparsity
from ._flex.solver import AbstractDirectSolver, AbstractSolver
from ._kinds.games.lemke_howson import is_exact_pair
from ._kinds.games.matrix import as_game, restated
from ._kinds.general.default import Traits, traits_of
from ._kinds.programs.active_set.kind import suits_pivots
from ._kinds.programs.interior.solver import InteriorPoint
from ._losses import AbstractConstrained, owners_of
from ._operator import AbstractReduced
from ._problem import Problem
from ._util.arrays import Mask, Vector
from ._util.inputs import is_concrete, is_sparse
from .problems._minimax import SaddleField

_LARGEST_TABLEAU = 4096  # unknowns of a game or a program that is solved with dense matrices
_SMALL_PROGRAM = 512  # unknowns and rows, up to which a try by pivots costs little if it fails
_LARGEST_UNPROBED = 256  # unknowns up to which a dense factor is quicker than finding a pattern


class Structure(enum.Enum):
    """The most that a method can use of a problem of this size."""

    BIMATRIX = enum.auto()  # a normal form of two players, without a temperature
    NORMAL_FORM = enum.auto()
    EXACT_GAME = enum.auto()  # a matrix game without a temperature
    LOGIT_GAME = enum.auto()
    OTHER_GAME = enum.auto()  # a matrix game that is huge, or has a temperature for one player
    DENSE_PROGRAM = enum.auto()  # a small quadratic program with curvature
    CONSTRAINED = enum.auto()  # rows or a sparse Jacobian, under proxes that only bound entries
    DENSE_AFFINE = enum.auto()
    GENERAL = enum.auto()

    @property
    def is_normal_form(self) -> bool:
        return self in (Structure.BIMATRIX, Structure.NORMAL_FORM)

    @property
    def is_matrix_game(self) -> bool:
        return self in (Structure.EXACT_GAME, Structure.LOGIT_GAME, Structure.OTHER_GAME)


class Description(NamedTuple):
    structure: Structure
    traits: Traits  # the size, and what else the general methods go by
    players: Players | None  # if it is stated by losses, and these have second derivatives
    maximiser: Mask | None  # its unknowns, if the problem is a saddle point of two players
    cold_start: Vector | None  # that a constrained problem was built with, in case `z0` fails
    needs_float64: bool


def prepared(problem: FlatProblem, solver: AbstractSolver | None, is_stepped: bool) -> FlatProblem:
    """With the plan of a sparse factor if one would pay. A game that is stepped is restated."""
    if problem.operator.is_normal_form and solver is None:
        return problem
    if isinstance(solver, AbstractDirectSolver):
        return problem
    if isinstance(solver, InteriorPoint):
        return with_sparsity(problem, may_probe=True)
    if as_game(problem) is not None:
        is_stepped |= solver is not None or _structure(problem) is Structure.OTHER_GAME
        return _plain_game(problem, drop_dominated=solver is None) if is_stepped else problem
    if solver is None:
        # The default scales the problem, after which a stated Lipschitz constant is wrong.
        return _with_sparsity_if_constrained(dataclasses.replace(problem, lipschitz=None))
    return with_sparsity(problem, not fits_dense(problem)) if solver.is_factorising else problem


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
        cold_start = flat_start(flat.layout, problem.start)
    structure = _structure(flat, is_singular=reduced is not None and reduced.is_singular)
    needs_float64 = reduced is not None and reduced.needs_float64
    return Description(structure, traits_of(flat), players, maximiser, cold_start, needs_float64)  # pyright: ignore


def _structure(problem: FlatProblem, is_singular: bool = False) -> Structure:
    """`is_singular` says that some unknown is known to have no curvature."""
    operator, size = problem.operator, problem.layout.size
    if operator.is_normal_form:
        return Structure.BIMATRIX if is_exact_pair(problem) else Structure.NORMAL_FORM
    if (game := as_game(problem)) is not None:
        if size > _LARGEST_TABLEAU or not (game.is_exact or game.is_logit):
            return Structure.OTHER_GAME
        return Structure.EXACT_GAME if game.is_exact else Structure.LOGIT_GAME
    if size <= _SMALL_PROGRAM and suits_pivots(problem) and not is_singular:
        P = operator.P  # pyright: ignore[reportAttributeAccessIssue]
        if not is_concrete(P) or np.asarray(P).any():
            return Structure.DENSE_PROGRAM
    fits = size <= _LARGEST_TABLEAU if operator.is_stated else fits_dense(problem)
    has_rows = problem.has_bounds and (_has_rows(problem) or operator.is_program)
    if problem.sparsity is not None or (has_rows and fits and has_forward_derivative(problem)):
        return Structure.CONSTRAINED
    is_entrywise = all(prox.is_entrywise for prox in problem.proxes)
    is_dense_affine = operator.has_dense_matrix and is_entrywise and fits_dense(problem)
    return Structure.DENSE_AFFINE if is_dense_affine else Structure.GENERAL


def _with_sparsity_if_constrained(problem: FlatProblem) -> FlatProblem:
    """Without constraints, steps that need no matrix are seldom beaten."""
    has_rows = _has_rows(problem)
    has_box = any(prox.is_constraint and not prox.is_free for prox in problem.proxes)
    if not problem.has_bounds or not (has_rows or has_box) or problem.is_unrolled:
        return problem
    return with_sparsity(problem, may_probe=has_rows and problem.layout.size > _LARGEST_UNPROBED)


def _has_rows(problem: FlatProblem) -> bool:
    return any(prox.is_dual for prox in problem.proxes)


def _plain_game(problem: FlatProblem, drop_dominated: bool) -> FlatProblem:
    """A dense matrix game without huge numbers, unless its L is stated. Any other as it is."""
    is_kept = problem.lipschitz is not None or is_sparse(problem.operator.A)  # pyright: ignore
    return problem if is_kept else restated(problem, drop_dominated)
