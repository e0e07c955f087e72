"""The default solver, chosen from a problem's size and structure."""

import jax
import jax.numpy as jnp
from jax.experimental import sparse

from ._arrays import Scalar, divide, norm
from ._directions.anderson import Anderson
from ._directions.base import AbstractDirection
from ._directions.bounded import Bounded
from ._directions.halpern import Halpern
from ._directions.handover import Handover
from ._directions.newton import Newton
from ._directions.pivoting import Pivoting
from ._flat import FlatProblem
from ._linearise import has_forward_derivative
from ._operators import Bilinear, dense
from ._solvers.flex import ProxFLEX
from .prox._simplex import Simplex

_SMALL = 256  # unknowns up to which a factorisation costs only a few cheap steps
_MEDIUM = 2048
_SMALL_GAME = 64
_LARGEST_TABLEAU = 4096  # actions of both players together
_LARGEST_DENSIFIED = 512  # beyond this, sparse data never becomes a dense matrix


def fits_dense(problem: FlatProblem, limit: int = _MEDIUM) -> bool:
    """Whether an n × n matrix is worth forming."""
    is_sparse = lambda x: isinstance(x, sparse.BCOO)
    if any(map(is_sparse, jax.tree.leaves(problem._operator, is_leaf=is_sparse))):
        limit = _LARGEST_DENSIFIED
    return problem._layout.size <= limit


def default_solver(problem: FlatProblem) -> ProxFLEX:
    direction, backtracks = _default_direction(problem)
    return ProxFLEX(Bounded(direction), backtracks=backtracks, step_size=_step_size(problem))


def _step_size(problem: FlatProblem) -> Scalar | None:
    """For a small game a crude bound on L does as well as adapting, and compiles faster."""
    game, small = problem._operator, problem._layout.size <= _SMALL_GAME
    if not (small and _is_game(problem) and problem._lipschitz is None):
        return None
    assert isinstance(game, Bilinear)
    # The offsets count too: with no coupling, they set the units.
    bound = norm(jnp.concatenate([jnp.ravel(x) for x in (dense(game.A), game.a, game.b)]))
    return divide(0.9, bound, 1.0)


def _is_game(problem: FlatProblem) -> bool:
    return problem._simplices(Simplex) is not None and not problem._unrolled


def _default_direction(problem: FlatProblem) -> tuple[AbstractDirection, int]:
    if _is_game(problem) and fits_dense(problem, _LARGEST_TABLEAU):
        return Handover(Pivoting(), Newton(), window=1), 0
    if not has_forward_derivative(problem):
        return Anderson(memory=20), 2
    if problem._layout.size <= _SMALL:
        return Newton(), 0
    if fits_dense(problem):
        return Handover(Anderson(), Newton()), 1
    return (Halpern(), 0) if isinstance(problem._operator, Bilinear) else (Anderson(), 2)
