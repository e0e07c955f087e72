"""Affine variational inequalities."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._operators.affine import Affine
from .._problem import Problem
from .._util.inputs import cast_floats, real_array, stated_dtype


def affine(M: Any, q: Any, prox: PyTree = None) -> Problem:
    """The problem with F(z) = Mz + q, which is monotone if M + Mᵀ is positive semidefinite.

    With `NonNegative()` this is a linear complementarity problem. It starts at zero.

    Args:
        M: A square matrix, dense or sparse.
        q: A vector.
        prox: The prox of g.
    """
    dtype = stated_dtype(M, q)
    M, q = real_array(M, "M", ndim=2), real_array(q, "q", ndim=1)
    if M.shape != (len(q), len(q)):
        raise ValueError(
            f"`M` must be square with one row per entry of `q`, but the shapes are "
            f"{M.shape} and {q.shape}."
        )
    M, q = cast_floats((M, q), dtype)
    return Problem(Affine(M, q), prox, start=np.zeros(len(q), dtype))
