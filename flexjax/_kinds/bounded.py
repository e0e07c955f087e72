"""The derivative of a problem whose prox only bounds each entry, on its active set."""

import dataclasses
from typing import NamedTuple

from .._flat.bounds import Active, model_of
from .._flat.problem import FlatProblem
from .._util.arrays import Vector
from .base import AbstractKind


class Bounds(NamedTuple):
    scaling: Vector
    active: Active
    remainder: Vector  # what rounding to the user's dtype took from a point found in float64


class AbstractBounded(AbstractKind):
    """The point is scaled by the `scaling` of its `Bounds`."""

    def value(self, problem: FlatProblem, point: Vector, active_set: Bounds) -> Vector:
        return point * active_set.scaling

    def equations(self, problem: FlatProblem, point: Vector, active_set: Bounds) -> Vector:
        model = model_of(dataclasses.replace(problem, scaling=active_set.scaling))
        return model.equations(point, model.F(point), active_set.active)
