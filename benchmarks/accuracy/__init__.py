"""The accuracy suite: how often the solver is right, flagged or false on families of hard problems.

`python -m benchmarks.accuracy` prints the table. To look into one instance:

    (family,) = accuracy.select("quadratic_program: infeasible")
    outcome = accuracy.trial(family, "float32")[7]
    solution = accuracy.solve(family.route, outcome.data, history=True)

To add a family, append a `Family` to its group's `FAMILIES`. To add the same families under a named
solver, extend the list below with `family.under(fx.EG())` for each.
"""

from . import (
    general_sum,
    layers,
    models,
    nonlinear,
    planted,
    programs,
    sparse_programs,
    trajectories,
    zero_sum,
)
from .trials import counts, solve, trial

__all__ = ["FAMILIES", "counts", "select", "solve", "trial"]

FAMILIES = [
    *programs.FAMILIES,
    *sparse_programs.FAMILIES,
    *trajectories.FAMILIES,
    *zero_sum.FAMILIES,
    *general_sum.FAMILIES,
    *models.FAMILIES,
    *layers.FAMILIES,
    *planted.FAMILIES,
    *nonlinear.FAMILIES,
]


def select(*parts):
    """The families whose title, "group: name", holds any of the parts."""
    return [family for family in FAMILIES if any(part in family.title for part in parts)]
