"""What a family of problems consists of."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import flexjax as fx


class Route(NamedTuple):
    """How data reach the solver. Families with one route and one shape share a compilation."""

    state: Callable  # data to a `Problem`; the start is `data["z0"]`, if there is one
    read: Callable  # the solution's value to one vector
    differentiated: tuple[str, ...] = ()  # the data in which the gradient is taken
    shared: tuple[str, ...] = ()  # the data that a whole batch has in common
    certifies: bool = False  # whether a problem without a solution should get its certificate


class Instance(NamedTuple):
    """A problem, and the truth about it. The gradient is that of `probe(units) @ value`."""

    data: dict  # as the solver sees them
    solution: np.ndarray | None = None  # in the units of the data
    gradient: dict | None = None  # by the data's names; None where there is no stable one
    units: Any = 1.0  # the value over the value in natural units
    data_units: dict | None = None  # likewise for the differentiated data; by default one
    status: fx.Status = fx.Status.SUCCESS
    # Where being near `solution` is not the only way to be right, this gives a value's error.
    other_error: Callable | None = None
    # Where the solver chooses among isolated solutions, this gives the gradient at its choice.
    gradient_at: Callable | None = None


class Family(NamedTuple):
    group: str
    name: str
    draw: Callable  # (rng, dtype) to endless instances, with None for one that has no reference
    route: Route
    solver: Any = None

    @property
    def title(self):
        return f"{self.group}: {self.name}"

    def under(self, solver):
        """The same instances, given to a named solver."""
        return self._replace(group=f"{self.group} by {type(solver).__name__}", solver=solver)


def independently(draw_one, *arguments):
    """A family's `draw`, from a function of (rng, dtype, *arguments) that gives one instance."""
    return lambda rng, dtype: (draw_one(rng, dtype, *arguments) for _ in itertools.count())


def probe(size, units=1.0):
    return np.cos(np.arange(size)) / units


def rounded(x, dtype):
    """The numbers that the solver will see, held in float64 for the reference."""
    return np.asarray(x, dtype).astype(float)


def by_precision(dtype, single, double):
    return single if dtype == np.float32 else double
