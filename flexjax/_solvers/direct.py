"""Methods that pivot to the solution, and have no iterate to show on the way."""

from typing import Any, NoReturn

from .._flat.problem import FlatProblem
from .._util.arrays import Vector
from .base import AbstractSolver


class AbstractDirectSolver(AbstractSolver[Any]):
    """Only `solve` can run it, through a kind of its own."""

    def refuse_loop(self) -> NoReturn:
        raise ValueError(
            f"`{type(self).__name__}` pivots outside the loop, so it takes no `history`, "
            "`progress`, `max_steps=0`, `Unrolled` or `step_size`, and cannot be stepped by hand."
        )

    def _check_parameters(self) -> Any:
        return self.step_size is None or self.refuse_loop()

    def first_state(self, problem: FlatProblem, z: Vector) -> NoReturn:
        self.refuse_loop()

    def next_state(self, problem: FlatProblem, state: Any) -> NoReturn:
        self.refuse_loop()
