"""The interior-point method as the default's first try, with its search for certificates."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._flat.point import Candidate, evals
from .._flat.problem import FlatProblem
from .._interior import certificates, search
from .._interior.certificates import DESCENT, NEAREST, ORIGINAL
from .._interior.model import model_of
from .._interior.units import in_even_units
from .._solution import Status
from .._util.arrays import Flag, Scalar, Vector, all_finite, norm, select
from .base import UNPROVEN, AbstractSpecialist, Attempt

_MOST_STEPS = 250


class _Tries(NamedTuple):
    which: Array  # the variant to solve next
    found: search.Found
    is_settled: Flag
    steps: Array
    proven: Array
    nearest: Vector  # the point that violates the rows least, and its multipliers


class Interior(AbstractSpecialist):
    # On a CPU, one kernel for each member is twice as fast as blocks, and compiles sooner.
    is_steady: ClassVar[bool] = False

    def attempt(self, problem: FlatProblem, z0: Vector, rtol: Scalar, max_steps: int) -> Attempt:
        problem = in_even_units(problem, z0)
        z0, most = problem.over_units(z0), min(max_steps, _MOST_STEPS)
        if problem.operator.is_program:
            found, is_settled, steps, proven = _solve_or_disprove(problem, z0, most, max_steps)
        else:
            found, is_settled, steps, proven = *search.run(model_of(problem), z0, most), UNPROVEN
        step, cost = jnp.full((), 0.5, z0.dtype), evals(problem, steps + 1, 0)
        return Attempt(
            problem, found.candidate, step, steps, cost, found.distance, is_settled, proven
        )


def _solve_or_disprove(
    problem: FlatProblem, z0: Vector, most: int, max_steps: int
) -> tuple[search.Found, Flag, Array, Array]:
    """All three variants run through one loop, so that the method is compiled once."""

    zero, model = jnp.int32(0), model_of(problem)
    origin = model.feasible(jnp.zeros_like(z0))
    data_size = norm(model.error(origin, model.F(origin)))

    def solve_next(last: _Tries) -> _Tries:
        which, budget = last.which, jnp.minimum(most, max_steps - last.steps)
        start = jnp.where(which == ORIGINAL, z0, 0)
        found, is_settled, steps = search.run(certificates.variant(problem, which), start, budget)
        z, last = found.candidate.value, last._replace(steps=last.steps + steps)

        def original() -> _Tries:
            # Far out along a ray, any error is small beside the terms, but not beside the data.
            error = found.candidate.error
            is_done = (is_settled & (norm(error) <= 1e-3 * data_size)) | ~all_finite(error)
            return _next(last, is_done, UNPROVEN)._replace(found=found, is_settled=is_settled)

        def nearest() -> _Tries:
            is_proven = certificates.proves_infeasible(problem, z)
            is_done = is_proven | ~certificates.is_feasible(problem, z)
            proven = jnp.where(is_proven, Status.INFEASIBLE.value, UNPROVEN)
            return _next(last, is_done, proven)._replace(nearest=z)

        def descent() -> _Tries:
            is_proven = certificates.proves_unbounded(problem, z)
            return _next(last, True, jnp.where(is_proven, Status.UNBOUNDED.value, UNPROVEN))

        by_variant = {ORIGINAL: original, NEAREST: nearest, DESCENT: descent}
        return lax.switch(which, list(by_variant.values()))

    blank = jax.tree.map(jnp.zeros_like, search.Found(Candidate(z0, z0, z0), z0[0], z0[0]))
    first = _Tries(zero, blank, jnp.array(False), zero, zero, z0)
    end = lax.while_loop(lambda last: last.which <= DESCENT, solve_next, first)
    F = problem.F(end.nearest)
    nearest = end.found._replace(candidate=Candidate(end.nearest, F, model.error(end.nearest, F)))
    return select(end.proven == UNPROVEN, end.found, nearest), end.is_settled, end.steps, end.proven


def _next(last: _Tries, is_done: Flag | bool, proven: Array | int) -> _Tries:
    which = jnp.where(is_done, DESCENT + 1, last.which + 1)
    return last._replace(which=which, proven=jnp.asarray(proven, jnp.int32))
