"""How far a point with a small error can still be from the solution.

A Newton step from the point measures the distance, and one for errors of the size of rounding
measures what this precision can pin down at all.

A singular Jacobian is no fault: the problem then has many solutions, and any will do. So we
factorise J + μ, with μ just above J's own rounding, and let H = μ(J + μ)⁻¹. H is 1 on directions
in which J is zero and about 0 on the others, so 1 − H takes the former out. H is near ½ on a
direction whose slope is real but as small as rounding, and 4H(1 − H) finds those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._flat.jacobians import linearise, newton_system, value_and_jacobian
from .._flat.point import Candidate
from .._flat.probing import Terms
from .._flat.problem import FlatProblem
from .._util.arrays import Flag, Matrix, Scalar, Vector, divide, eps, finite_or_zero, irregular

# The rows that H is applied to: the error, samples of rounding, z, and two probes. With fewer
# samples, all of them would too often miss the one direction that matters.
_ERROR, _ROUNDING, _Z, _PROBES = slice(0, 1), slice(1, 5), 5, slice(6, 8)
# Each pass replaces a row x by a x + b Hx, and these are (a, b) for each pass and row. In all, the
# error and the samples get H(1 − H)², which over μ inverts J outside its null space. z gets
# (1 − H)³. The probes get 4H(1 − H) three times: if the third time does not halve them, some slope
# is as small as rounding, and the solution cannot be pinned down.
_H, _LESS_H, _FOUR_H, _KEEP = (0, 1), (1, -1), (0, 4), (1, 0)
_PASSES = np.array(
    [
        [_H] * 5 + [_LESS_H] + [_FOUR_H] * 2,
        [_LESS_H] * 8,
        [_LESS_H] * 6 + [_FOUR_H] * 2,
        [_KEEP] * 6 + [_LESS_H] * 2,
        [_KEEP] * 6 + [_FOUR_H] * 2,
        [_KEEP] * 6 + [_LESS_H] * 2,
    ]
)


class Conditioning(NamedTuple):
    """The first two are relative to the size of each unknown, and for the worst of them."""

    distance: Scalar  # to the nearest solution, beyond what rounding explains
    uncertainty: Scalar  # how far rounding alone moves the solution
    is_in_null_space: Flag  # whether F hardly changes along z itself


def conditioning_at(
    problem: FlatProblem, at: Candidate, terms: Terms, step: Scalar, reference: Scalar
) -> Conditioning:
    """It costs a Jacobian and a factorisation. `reference` is the size of the largest unknown."""
    z, precision = at.value, eps(at.value)
    jacobian = finite_or_zero(value_and_jacobian(problem, z)[1])
    _, dP = linearise(lambda v: problem.prox(v, step), z - step * at.F)
    is_free = (dP(irregular(z, 1)) != 0) | (dP(irregular(z, 2)) != 0)
    lengths = jnp.sqrt(jnp.sum(jnp.where(is_free[None], jacobian, 0) ** 2, axis=1))
    mu = _regularisation(problem, lengths, step)
    factors = newton_system(problem, dP, jacobian, step, mu)

    made_of = jnp.hypot(terms.size, jnp.where(is_free, terms.offset, 0))
    rounding = [precision * made_of * irregular(z, variant) for variant in (1, 3, 5, 7)]
    probes = [jnp.where(is_free, irregular(z, variant), 0) for variant in (2, 4)]
    passes, length = jnp.asarray(_PASSES, z.dtype), lambda x: jnp.sqrt(jnp.sum(x * x))

    def one_pass(carry: tuple) -> tuple:
        k, x, first, earlier = carry
        a, b = passes[k, :, :1], passes[k, :, 1:]
        new = a * x + b * factors.solve(jax.vmap(dP)(step * mu[None] * x))
        return (
            k + 1,
            new,
            jnp.where(k == 0, new, first),
            jnp.where(k == 4, length(x[_PROBES]), earlier),
        )

    def goes_on(carry: tuple) -> Flag:
        k, _, first, _ = carry
        # Where H is nearly zero on the probes, there is nothing to take out or to find.
        return (k == 0) | ((k < len(_PASSES)) & (length(first[_PROBES]) > 0.05))

    x = jnp.stack([*(x / mu for x in (jnp.where(is_free, at.error, 0), *rounding)), z, *probes])
    _, x, first, earlier = lax.while_loop(goes_on, one_pass, (jnp.int32(0), x, x, jnp.inf * step))

    sizes = _sizes(problem, at, terms, jacobian, made_of, is_free, reference)
    worst = lambda moves: jnp.max(finite_or_zero(divide(jnp.abs(moves), sizes[None])))
    # An error along a direction in which J is zero means that no solution is near.
    beyond_rounding = lambda x: jnp.where(
        worst(x[_ERROR]) > 2 * worst(x[_ROUNDING]), worst(x[_ERROR]), 0
    )
    distance = jnp.maximum(beyond_rounding(first), beyond_rounding(x))
    uncertainty = jnp.where(length(x[_PROBES]) > 0.5 * earlier, jnp.inf, worst(x[:_Z]))
    return Conditioning(distance, uncertainty, length(x[_Z]) < 0.1 * length(z))


def _regularisation(problem: FlatProblem, lengths: Vector, step: Scalar) -> Vector:
    """μ for each row. Float64 can afford a wider margin above rounding than float32."""
    margin = (12 if lengths.dtype == jnp.float32 else 128) * eps(lengths)
    # The derivative of a prox that ties entries together adds rounding of its own.
    has_own_size = problem.where(lambda prox: prox.is_entrywise) & (lengths > 0)
    return margin * jnp.where(has_own_size, lengths, jnp.maximum(lengths, 0.5 / step))


def _sizes(
    problem: FlatProblem,
    at: Candidate,
    terms: Terms,
    jacobian: Matrix,
    made_of: Vector,
    is_free: Array,
    reference: Scalar,
) -> Vector:
    """The size of each unknown: the least at which it would dominate one of the equations.

    Its own value will not do, since that can be near zero by chance.
    """
    slopes = jnp.where(is_free[:, None], jnp.abs(jacobian), 0)
    # An equation without data of its own can have no size at all, so it borrows some.
    share = jnp.where(terms.has_offset, 100 * eps(reference), 0.05).astype(reference.dtype)
    floor = share * reference * jnp.max(slopes, axis=1)
    sizes = jnp.min(divide(jnp.maximum(made_of, floor)[:, None], slopes, jnp.inf), axis=0)
    # A set such as the simplex is one more equation, on all its entries.
    group = 4 * jnp.sqrt(problem.pooled(at.value**2))
    is_set = problem.where(lambda prox: prox.is_constraint and not prox.is_entrywise)
    sizes = jnp.where(is_set & (group > 0), jnp.minimum(sizes, group), sizes)
    return jnp.maximum(sizes, jnp.abs(at.value))
