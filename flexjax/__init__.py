"""Solvers for games, saddle points and monotone inclusions 0 ∈ F(z) + ∂g(z) in JAX."""

from . import gallery, interop, measures, optim, plot, problems, prox
from ._adjoint.implicit import Implicit
from ._adjoint.unrolled import Unrolled
from ._check.diagnosis import Diagnosis, check
from ._flex.baselines.adaptive_graal import AdaptiveGRAAL
from ._flex.baselines.eag import EAG
from ._flex.baselines.egaa import EGAA
from ._flex.baselines.fista import FISTA
from ._flex.baselines.graal import GRAAL
from ._flex.baselines.tseng import Tseng
from ._flex.directions.anderson import Anderson
from ._flex.directions.base import AbstractDirection
from ._flex.directions.bounded import Bounded
from ._flex.directions.broyden import Broyden
from ._flex.directions.halpern import Halpern
from ._flex.directions.handover import Handover
from ._flex.directions.jsymmetric import JSymmetric
from ._flex.directions.newton import Newton
from ._flex.eg import EG
from ._flex.flex import FLEX, IFLEX, ProxFLEX
from ._kinds.games.lemke_howson import LemkeHowson
from ._kinds.games.pivoting import Pivoting
from ._kinds.programs.active_set.kind import ActiveSet
from ._kinds.programs.interior.solver import InteriorPoint
from ._pickles import register_names as _register_names
from ._problem import Problem
from ._solution import ConvergenceWarning, History, Solution, Status
from ._solve import solve

__version__ = "0.5.0"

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
