"""Which problems suit which kind. Each condition looks only at shapes and structure."""

import numpy as np

from .._flat.jacobians import fits_dense, has_forward_derivative
from .._flat.problem import FlatProblem
from .._flat.sparsity import with_sparsity
from .._util.inputs import is_concrete
from .games.matrix import as_game
from .programs.active_set.kind import suits_pivots

SMALL_GAME = 64  # actions, up to which the pivots alone solve every family in the accuracy suite
SMALL_MATRIX = 256  # rows of a stated matrix, up to which a factor costs only a few cheap steps
_LARGEST_TABLEAU = 4096  # unknowns of a game or a program that is solved with dense matrices
_SMALL_PROGRAM = 512  # unknowns and rows, up to which a try by pivots costs little if it fails
_LARGEST_UNPROBED = 256  # unknowns up to which a dense factor is quicker than finding a pattern


def is_exact_game(problem: FlatProblem) -> bool:
    game = as_game(problem)
    return game is not None and game.is_exact and _fits_tableau(problem)


def is_logit_game(problem: FlatProblem) -> bool:
    game = as_game(problem)
    return game is not None and game.is_logit and _fits_tableau(problem)


def is_small_dense_program(problem: FlatProblem) -> bool:
    if problem.layout.size > _SMALL_PROGRAM or not suits_pivots(problem):
        return False
    P = problem.operator.P  # pyright: ignore[reportAttributeAccessIssue]
    return not is_concrete(P) or bool(np.asarray(P).any())  # The pivots need some curvature.


def suits_interior_point(problem: FlatProblem) -> bool:
    fits = _fits_tableau(problem) if problem.operator.is_stated else fits_dense(problem)
    is_constrained = problem.has_bounds and (_has_rows(problem) or problem.operator.is_program)
    has_dense_factor = is_constrained and fits and has_forward_derivative(problem)
    return problem.sparsity is not None or has_dense_factor


def may_share_its_matrix(problem: FlatProblem) -> bool:
    is_entrywise = all(prox.is_entrywise for prox in problem.proxes)
    return problem.operator.has_dense_matrix and is_entrywise and fits_dense(problem)


def with_sparsity_if_constrained(problem: FlatProblem) -> FlatProblem:
    """Plan a sparse factor. Without constraints, steps that need no matrix are seldom beaten."""
    has_rows = _has_rows(problem)
    has_box = any(prox.is_constraint and not prox.is_free for prox in problem.proxes)
    if not problem.has_bounds or not (has_rows or has_box) or problem.is_unrolled:
        return problem
    return with_sparsity(problem, may_probe=has_rows and problem.layout.size > _LARGEST_UNPROBED)


def _has_rows(problem: FlatProblem) -> bool:
    return any(prox.is_dual for prox in problem.proxes)


def _fits_tableau(problem: FlatProblem) -> bool:
    return problem.layout.size <= _LARGEST_TABLEAU
