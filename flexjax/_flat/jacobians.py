"""Derivatives of the residual r(z) = z − prox(z − γF(z)), for Newton and the adjoint."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.jaxprs import largest_array
from .._jax.one_kernel import LARGEST_INLINED, inlined
from .._linalg.base import AbstractInverse, Linear
from .._linalg.dense import blank_dense, factorise
from .._linalg.sparse import Sparse, blank_sparse, weighted_inverse
from .._util.arrays import Matrix, Scalar, Vector, divide, eps, finite_or_zero, norm
from .problem import FlatProblem

_IN_CACHE = 2**17  # entries, up to which all the colours of a sparse Jacobian are found at once
_LARGEST_DENSE = 2048  # unknowns
_MOST_ENTRIES = 2**26  # of an array inside F, times the columns that are found at once


def has_forward_derivative(problem: FlatProblem) -> bool:
    """False if F or the prox goes through `jax.pure_callback` or `jax.custom_vjp`."""
    return all(x.has_forward_derivative for x in problem.staged)


def has_reverse_derivative(problem: FlatProblem) -> bool:
    """False if F or the prox goes through `jax.pure_callback` or `lax.while_loop`."""
    return all(x.has_reverse_derivative for x in problem.staged)


def linearise(fn: Linear, x: Vector, forward: bool = True) -> tuple[Vector, Linear]:
    """`jax.linearize`, also for a function that has only a reverse derivative."""
    if forward:
        return jax.linearize(fn, x)
    y, pull = jax.vjp(fn, x)
    push = jax.linear_transpose(lambda dy: pull(dy)[0], y)
    return y, lambda dx: push(dx)[0]


class Products(NamedTuple):
    """Products with F's Jacobian at a point, by whatever derivative F has, or by differences."""

    apply: Linear
    of_prox: Callable[[Vector, Scalar], Linear]  # the prox's derivative, at an input and a step
    has_transpose: bool
    is_exact: bool

    def cost(self, products: Any, is_first: bool = True) -> Any:
        """In evaluations of F. A linearisation counts as one, and its products as none."""
        return int(is_first) if self.is_exact else 2 * products


def products_at(problem: FlatProblem, z: Vector) -> Products:
    forward, reverse = has_forward_derivative(problem), has_reverse_derivative(problem)

    def derivative(fn: Linear, x: Vector) -> Linear:
        return linearise(fn, x, forward)[1] if forward or reverse else _by_differences(fn, x)

    of_prox = lambda v, step: derivative(lambda v: problem.prox(v, step), v)
    return Products(derivative(problem.F, z), of_prox, reverse, forward or reverse)


def _by_differences(fn: Linear, x: Vector) -> Linear:
    """Central ones, over a move that is short beside x and long beside its rounding."""
    reach = eps(x) ** (1 / 3) * jnp.where(jnp.any(x != 0), norm(x), 1)

    def apply(direction: Vector) -> Vector:
        scale = divide(reach, norm(direction), 1.0)
        ahead, behind = lax.map(fn, jnp.stack([x + scale * direction, x - scale * direction]))
        return finite_or_zero(ahead - behind) / (2 * scale)

    return apply


def _by_column(linear: Linear, matrix: Matrix) -> Matrix:
    return jax.vmap(linear, in_axes=1, out_axes=1)(matrix)


def value_and_jacobian(
    problem: FlatProblem, z: Vector, forward: bool = True
) -> tuple[Vector, Matrix]:
    """F(z) and its dense Jacobian."""
    jacobian, scaling = problem.operator.jacobian(problem.times_scaling(z)), problem.scaling
    if jacobian is not None:
        return problem.F(z), jacobian if scaling is None else scaling[:, None] * jacobian * scaling[
            None
        ]
    F, dF = linearise(problem.F, z, forward)
    # Together, the columns make products of two matrices, which call a library.
    in_turn, together = lambda identity: lax.map(dF, identity).T, partial(_by_column, dF)
    identity = jnp.eye(z.size, dtype=z.dtype)
    at_once = max(_MOST_ENTRIES // largest_array(problem.user_programs), 1)
    if at_once < z.size:
        return F, lax.map(dF, identity, batch_size=at_once).T
    inline = problem.is_inline and z.size <= LARGEST_INLINED
    return F, inlined(inline, identity, loops=in_turn, library=together)


def value_and_matrix(problem: FlatProblem, z: Vector) -> tuple[Vector, Matrix | Sparse]:
    """F(z) and its Jacobian, which is sparse if the problem has a plan for that."""
    if problem.sparsity is None:
        return value_and_jacobian(problem, z, has_forward_derivative(problem))
    plan, colours, palette = problem.sparsity
    if colours is None:
        values, scaling = problem.operator.entries(), problem.times_scaling(jnp.ones_like(z))
        return problem.F(z), Sparse(scaling[plan.rows] * values * scaling[plan.columns], plan)
    F, dF = linearise(problem.F, z)
    product = lambda colour: dF((colours == colour).astype(z.dtype))
    together = len(palette) * largest_array(problem.user_programs) <= _IN_CACHE
    products = jax.vmap(product)(palette) if together else lax.map(product, palette)
    return F, Sparse(finite_or_zero(products[colours[plan.columns], plan.rows]), plan, dF)


def residual_jacobian(problem: FlatProblem, dP: Linear, slope: Matrix) -> Matrix:
    """∂r/∂z from the prox's derivative and `slope` = γ ∂F/∂z."""
    if problem.is_free:
        return slope
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    # Grouped so that small slopes are not rounded away against the identity.
    return (identity - _by_column(dP, identity)) + _by_column(dP, slope)


def newton_system(
    problem: FlatProblem, dP: Linear, jacobian: Matrix | Sparse, step: Scalar, mu: Array
) -> tuple[AbstractInverse, Linear]:
    """The factor of ∂r/∂z with μ on the Jacobian's diagonal, and its solve. μ may be a vector."""
    if isinstance(jacobian, Sparse):  # The prox is then entrywise.
        slopes = dP(jnp.ones(problem.layout.size, step.dtype))
        return weighted_inverse(jacobian, slopes * step, (1 - slopes) + slopes * step * mu)
    diagonal = jnp.reshape(mu, (1, -1)) * jnp.eye(len(jacobian), dtype=jacobian.dtype)
    inverse = factorise(residual_jacobian(problem, dP, step * (jacobian + diagonal)))
    return inverse, inverse.solve


def blank_factor(problem: FlatProblem) -> AbstractInverse:
    """Zeros in the shape of `newton_system`'s factor, without its plan."""
    size, dtype = problem.layout.size, problem.layout.dtype
    if problem.sparsity is None:
        return blank_dense(size, dtype)
    return blank_sparse(problem.sparsity.plan, dtype)


def fits_dense(problem: FlatProblem) -> bool:
    """Whether an n × n matrix is worth forming."""
    return problem.layout.size <= _LARGEST_DENSE


def factor_fits(problem: FlatProblem) -> bool:
    """Whether a dense or a sparse one does."""
    return problem.sparsity is not None or fits_dense(problem)
