"""Two-player zero-sum games."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._operators.bilinear import Bilinear
from .._problem import Problem
from .._util.inputs import is_concrete, real_array, require_nonnegative
from ..prox._simplex import EntropicSimplex, Simplex


def matrix_game(A: Any, *, temperature: ArrayLike = 0, maximize: bool = False) -> Problem:
    """The game min over x, max over y, of xᵀAy. The value is the mixed strategies (x, y).

    Args:
        A: What the row player x pays the column player y. Dense or sparse.
        temperature: Above zero, each player also values the entropy of their strategy at
            this weight. The result is the logit equilibrium, which is unique and smooth
            in A.
        maximize: Whether the row player maximises xᵀAy instead.
    """
    A = real_array(A, "A", ndim=2)
    temperature = real_array(temperature, "temperature", ndim=0)
    require_nonnegative(temperature, "temperature")
    exact = is_concrete(temperature) and np.asarray(temperature) == 0
    prox = Simplex() if exact else EntropicSimplex(temperature)
    start = tuple(np.full(size, 1 / size, A.dtype) for size in A.shape)
    return Problem(Bilinear(-A if maximize else A), (prox, prox), start=start)
