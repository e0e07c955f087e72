"""Which kind solves a problem. It goes by the problem's description alone."""

import numpy as np

from ._describe import Description, Structure
from ._flat.options import Options
from ._flex.loop.setup import Setup
from ._flex.solver import AbstractDirectSolver, AbstractSolver
from ._kinds.base import AbstractKind
from ._kinds.games.exact import ExactGame
from ._kinds.games.general_sum import GeneralSum
from ._kinds.games.lemke_howson import Bimatrix, LemkeHowson
from ._kinds.games.logit import LogitGame
from ._kinds.games.pivoting import Pivoting
from ._kinds.general.default import default_for_game, default_kind
from ._kinds.general.with_factor import WithFactor
from ._kinds.general.without_factor import WithoutFactor
from ._kinds.layers.kind import AffineLayer
from ._kinds.programs.active_set.kind import ActiveSet, DenseProgram
from ._kinds.programs.interior.kind import Interior
from ._kinds.programs.interior.solver import InteriorPoint
from ._kinds.widened import Widened
from ._util.inputs import cast

_SMALL_GAME = 64  # actions, up to which the pivots alone solve every family in the accuracy suite
_SMALL_MATRIX = 256  # rows of a stated matrix, up to which a factor costs only a few cheap steps


def pick(known: Description, solver: AbstractSolver | None, options: Options) -> AbstractKind:
    structure, traits = known.structure, known.traits
    # Only the general methods can be watched, or differentiated step by step.
    is_stepped = options.is_watched or traits.is_unrolled
    if solver is not None:
        return _as_named(solver, known, options, is_stepped)

    match structure:
        case Structure.BIMATRIX | Structure.NORMAL_FORM if is_stepped:
            raise ValueError(
                "The default solver follows a `normal_form` game's logit path outside the loop, so "
                "it takes no `history`, `progress`, `max_steps=0` or `Unrolled`. Leave that out."
            )
        case Structure.BIMATRIX | Structure.NORMAL_FORM:
            return GeneralSum(structure is Structure.BIMATRIX)
        case Structure.EXACT_GAME if not is_stepped:
            return ExactGame(WithFactor() if traits.size > _SMALL_GAME else None)
        case Structure.LOGIT_GAME if not is_stepped:
            return LogitGame()
        case Structure.EXACT_GAME | Structure.LOGIT_GAME | Structure.OTHER_GAME:
            can_pivot = structure is Structure.EXACT_GAME and not traits.is_unrolled
            return default_for_game(traits, Pivoting() if can_pivot else None)
        case Structure.DENSE_PROGRAM if not is_stepped:
            kind = DenseProgram(is_default=True)
            return Widened(kind) if known.needs_float64 else kind
        case Structure.CONSTRAINED if not is_stepped:
            return Interior(known.players, known.cold_start)

    general = default_kind(traits, known.players, known.maximiser)
    if known.needs_float64 and not traits.is_unrolled:
        return Widened(WithFactor(), is_strict=True) if traits.can_factorise else Widened(general)
    if structure is Structure.DENSE_AFFINE and not is_stepped:
        return AffineLayer(WithFactor() if traits.size <= _SMALL_MATRIX else general, WithFactor())
    return general


def _as_named(
    solver: AbstractSolver, known: Description, options: Options, is_stepped: bool
) -> AbstractKind:
    match solver:
        case AbstractDirectSolver() if is_stepped:
            solver.refuse_loop()
        case LemkeHowson():
            return Bimatrix(cast(solver.label, np.dtype(np.int32)))
        case ActiveSet():
            return DenseProgram(is_default=False)
        # Without a step there is only the start to test, and any method does that alike.
        case InteriorPoint() if options.max_steps == 0:
            return default_kind(known.traits, known.players, known.maximiser)
        case InteriorPoint():
            return Interior(known.players, known.cold_start)
    is_game = known.structure.is_normal_form or known.structure.is_matrix_game
    return WithoutFactor(Setup(solver, is_game=is_game), known.players)
