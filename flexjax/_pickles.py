"""A pickle names the module of each class. This keeps every name that a release has written.

A public class pickles under its public path, so only a move of a private one needs a new entry.
"""

import sys
from types import ModuleType

from .gallery import Logistic, QuadraticSaddle
from .interop._conic import ConeMultipliers, Stacked, TriangleMultipliers
from .optim._extragradient import ExtragradientState
from .problems._affine import Affine
from .problems._constrained import KKT, PrimalDual
from .problems._correlated import Correlated
from .problems._generalized_nash import GeneralizedKKT, Profile
from .problems._matrix_game import Bilinear, MatrixGame
from .problems._minimax import SaddleField
from .problems._nash import PlayerGradients, StackedGradients
from .problems._normal_form import NormalForm
from .problems._quadratic_program import Program, ProgramValue
from .problems._sequence_form import SequenceForm
from .problems._trajectory_game import Plan, Trajectories
from .prox._separable import RowMultipliers

# Each module that stored pickles name, and what they look for in it.
_STORED = {
    "_adjoint": "Implicit Unrolled",
    "_adjoint.implicit": "Implicit",
    "_adjoint.unrolled": "Unrolled",
    "_check": "Diagnosis",
    "_directions.anderson": "Anderson",
    "_directions.bounded": "Bounded",
    "_directions.broyden": "Broyden",
    "_directions.halpern": "Halpern",
    "_directions.handover": "Handover",
    "_directions.jsymmetric": "JSymmetric",
    "_directions.newton": "Newton",
    "_directions.pivoting": "Pivoting",
    "_kinds.active_set.kind": "ActiveSet",
    "_kinds.games.lemke_howson": "LemkeHowson",
    "_kinds.games.pivoting": "Pivoting",
    "_kinds.interior.solver": "InteriorPoint",
    "_kinds.programs.active_set": "ActiveSet",
    "_kinds.programs.interior_point": "InteriorPoint",
    "_operators": "Affine Bilinear Logistic QuadraticSaddle",
    "_operators.affine": "Affine Stacked",
    "_operators.bilinear": "Bilinear MatrixGame QuadraticSaddle",
    "_operators.constrained": "KKT PrimalDual",
    "_operators.generalized": "GeneralizedKKT Profile",
    "_operators.logistic": "Logistic",
    "_operators.normal_form": "NormalForm",
    "_operators.players": "PlayerGradients SaddleField StackedGradients",
    "_operators.program": "Program ProgramValue",
    "_operators.reduced": "Correlated",
    "_operators.sequence_form": "SequenceForm",
    "_operators.trajectory": "Plan Trajectories",
    "_players": "PlayerGradients SaddleField",
    "_problem": "Problem",
    "_solution": "History Solution Status",
    "_solvers.adaptive_graal": "AdaptiveGRAAL",
    "_solvers.eag": "EAG",
    "_solvers.eg": "EG",
    "_solvers.egaa": "EGAA",
    "_solvers.fista": "FISTA",
    "_solvers.flex": "FLEX IFLEX ProxFLEX",
    "_solvers.graal": "GRAAL",
    "_solvers.interior_point": "InteriorPoint",
    "_solvers.tseng": "Tseng",
    "interop._conic": "ConePrices TrianglePrices",
    "optim": "_State",
    "problems._constrained": "_KKT PrimalDual",
    "prox._balls": "Ball SecondOrderCone",
    "prox._box_sum": "BoxSum",
    "prox._exponential": "ExponentialCone",
    "prox._group": "GroupLasso",
    "prox._linear": "AffineSet HalfSpace Hyperplane",
    "prox._separable": "Box ElasticNet L1 NonNegative RowPrices",
    "prox._simplex": "EntropicSimplex Simplex",
    "prox._spectral": "NuclearNorm PSDCone",
    "prox._wrappers": "Conjugate Projection",
}
_PRIVATE = (
    *(Affine, Bilinear, Correlated, GeneralizedKKT, KKT, Logistic, MatrixGame, NormalForm, Plan),
    *(PlayerGradients, PrimalDual, Profile, Program, ProgramValue, QuadraticSaddle, SaddleField),
    *(SequenceForm, Stacked, StackedGradients, Trajectories),
)
_RENAMED = {
    "_KKT": KKT,
    "_State": ExtragradientState,
    "ConePrices": ConeMultipliers,
    "RowPrices": RowMultipliers,
    "TrianglePrices": TriangleMultipliers,
}


def register_names() -> None:
    """Call it once the whole package is imported, so that no stand-in hides a real module."""
    classes: dict[str, type] = {x.__name__: x for x in _PRIVATE} | _RENAMED
    for package in sys.modules["flexjax"], sys.modules["flexjax.prox"]:
        for name in package.__all__:
            if isinstance(value := getattr(package, name), type):
                value.__module__, classes[name] = package.__name__, value

    for path, names in _STORED.items():
        vars(_module(f"flexjax.{path}")).update({name: classes[name] for name in names.split()})


def _module(name: str) -> ModuleType:
    """The module of this name, or an empty stand-in. Importing one needs its parents too."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
