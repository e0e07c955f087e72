"""Solvers for games, saddle points and monotone inclusions 0 ∈ F(z) + ∂g(z) in JAX."""

from . import gallery, interop, measures, optim, plot, problems, prox
from ._adjoint.implicit import Implicit
from ._adjoint.unrolled import Unrolled
from ._check import Diagnosis, check
from ._directions.anderson import Anderson
from ._directions.base import AbstractDirection
from ._directions.bounded import Bounded
from ._directions.broyden import Broyden
from ._directions.halpern import Halpern
from ._directions.handover import Handover
from ._directions.jsymmetric import JSymmetric
from ._directions.newton import Newton
from ._kinds.active_set.kind import ActiveSet
from ._kinds.games.lemke_howson import LemkeHowson
from ._kinds.games.pivoting import Pivoting
from ._kinds.interior.solver import InteriorPoint
from ._pickles import register_names as _register_names
from ._problem import Problem
from ._solution import ConvergenceWarning, History, Solution, Status
from ._solve import solve
from ._solvers.adaptive_graal import AdaptiveGRAAL
from ._solvers.eag import EAG
from ._solvers.eg import EG
from ._solvers.egaa import EGAA
from ._solvers.fista import FISTA
from ._solvers.flex import FLEX, IFLEX, ProxFLEX
from ._solvers.graal import GRAAL
from ._solvers.tseng import Tseng

__version__ = "0.4.0"

__all__ = [
    "EAG",
    "EG",
    "EGAA",
    "FISTA",
    "FLEX",
    "GRAAL",
    "IFLEX",
    "AbstractDirection",
    "ActiveSet",
    "AdaptiveGRAAL",
    "Anderson",
    "Bounded",
    "Broyden",
    "ConvergenceWarning",
    "Diagnosis",
    "Halpern",
    "Handover",
    "History",
    "Implicit",
    "InteriorPoint",
    "JSymmetric",
    "LemkeHowson",
    "Newton",
    "Pivoting",
    "Problem",
    "ProxFLEX",
    "Solution",
    "Status",
    "Tseng",
    "Unrolled",
    "check",
    "gallery",
    "interop",
    "measures",
    "optim",
    "plot",
    "problems",
    "prox",
    "solve",
]

_register_names()
