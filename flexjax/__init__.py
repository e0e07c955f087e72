"""Solvers for games, saddle points and monotone inclusions 0 ∈ F(z) + ∂g(z) in JAX."""

from . import measures, problems, prox
from ._adjoint import Implicit, Unrolled
from ._directions.anderson import Anderson
from ._directions.base import AbstractDirection
from ._directions.bounded import Bounded
from ._directions.halpern import Halpern
from ._directions.handover import Handover
from ._directions.pivoting import Pivoting
from ._directions.broyden import Broyden
from ._directions.jsymmetric import JSymmetric
from ._directions.newton import Newton
from ._problem import Problem
from ._solution import ConvergenceWarning, History, Solution, Status
from ._solve import solve
from ._solvers.eg import EG
from ._solvers.flex import FLEX, IFLEX, ProxFLEX
