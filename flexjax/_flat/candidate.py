"""A point that may be the answer, with its error, and the count of evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax.sums import SHORT, sums
from .._util.arrays import Scalar, Vector, norm, sqrt
from .problem import FlatProblem

Evals = Int[Array, "2"]


def evals(problem: FlatProblem, f: int | Array, prox: int | Array) -> Evals:
    """A count of evaluations of F and of the prox. With g = 0 there is no prox."""
    return jnp.array([f, 0 if problem.is_free else prox], jnp.int32)


class Candidate(NamedTuple):
    """A feasible point, F there, and the error F + ξ for a true subgradient ξ of g there."""

    value: Vector
    F: Vector
    error: Vector

    @property
    def residual(self) -> Scalar:
        return residual_norm(self.error)


def residual_norm(error: Vector) -> Scalar:
    if error.dtype == jnp.float64 and error.size <= SHORT:
        return norm(error)
    # In float32 squares underflow below 1e-19, and a zero would read as success.
    # On a long vector these two sums are also quicker than `norm`.
    squares, sizes = sums(error**2, jnp.abs(error))
    return jnp.maximum(sqrt(squares), sizes / error.size**0.5)


def prox_candidate(
    problem: FlatProblem, v: Vector, value: Vector, F: Vector, step: Scalar
) -> Candidate:
    """The candidate `value = prox(v, step)`.

    ξ comes from the v that the prox really saw. The equal form with z − z̄ reads zero when
    a tiny step rounds away.
    """
    return Candidate(value, F, problem.error(value, F, (v - value) / step, step))
