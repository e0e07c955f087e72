"""A solve that needs only products with the matrix."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._schedule.batching import scheduled, scheduled_unless
from .._util.arrays import Flag, Vector, divide, eps, irregular, norm
from .base import AbstractInverse, Linear

_PASSES = 3
_MOST_REFINEMENTS = 60


class Krylov(AbstractInverse):
    """LSQR (Paige and Saunders 1982). Unlike restarted GMRES it cannot stall on a rotation."""

    linearise: Callable[[], Linear]  # a pytree, which holds all the arrays that it needs
    max_steps: int = eqx.field(static=True)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return scheduled(_by_lsqr, self, b, transposed)


class Refined(AbstractInverse):
    """A factor of a slightly shifted matrix, refined against the true one. `Krylov` backs it up.

    The shift makes this a proximal iteration, which also solves a singular system if it has a
    solution.
    """

    rough: AbstractInverse
    krylov: Krylov

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        x, is_right = scheduled(_by_refinement, self, b, transposed)
        return scheduled_unless(is_right, x, _by_lsqr, self.krylov, b, transposed)


def _by_refinement(refined: Refined, b: Vector, transposed: bool) -> tuple[Vector, Flag]:
    forward = refined.krylov.linearise()
    J = (lambda y: jax.linear_transpose(forward, b)(y)[0]) if transposed else forward

    def refine(search: tuple) -> tuple:
        x, error, _, passes_left = search
        change = refined.rough.solve(error, transposed)
        left = b - J(x + change)
        goes_on = (norm(left) < 0.9 * norm(error)) & (norm(left) > 4 * eps(b) * norm(b))
        return x + change, left, norm(change), jnp.where(goes_on, passes_left - 1, 0)

    start = jnp.zeros_like(b), b, norm(b), jnp.int32(_MOST_REFINEMENTS)
    x, error, change, _ = lax.while_loop(lambda search: search[3] > 0, refine, start)
    has_settled = (change <= eps(b) ** 0.4 * norm(x)) & (norm(error) <= 0.1 * norm(b))
    return x, has_settled | (norm(error) <= eps(b) ** 0.7 * norm(b))


def _by_lsqr(krylov: Krylov, b: Vector, transposed: bool) -> Vector:
    """LSQR's own test loosens as it goes on, so judge by the true residual, and repeat."""
    forward, precision, probe = krylov.linearise(), eps(b), irregular(b)
    backward = lambda y: jax.linear_transpose(forward, b)(y)[0]
    J, Jt = (backward, forward) if transposed else (forward, backward)
    gain, tolerance = norm(J(probe)) / norm(probe), max(8 * precision, 1e-10)

    def refine(search: tuple) -> tuple:
        x, error, _, passes_left = search
        change, is_exact, is_least = _lsqr(J, Jt, error, krylov.max_steps)
        x = x + change
        error = b - J(x)
        reach = jnp.minimum(tolerance * (gain * norm(x) + norm(b)), precision**0.4 * norm(b))
        settled = is_exact & (norm(change) <= precision**0.5 * norm(x))
        is_least &= norm(Jt(error)) <= 32 * precision * norm(b)
        accepted = (norm(error) <= reach) | settled | is_least
        return x, error, accepted, jnp.where(is_exact & ~accepted, passes_left - 1, 0)

    start = jnp.zeros_like(b), b, jnp.array(False), jnp.int32(_PASSES)
    x, _, accepted, _ = lax.while_loop(lambda search: search[3] > 0, refine, start)
    return jnp.where(accepted, x, jnp.nan)


def _lsqr(J: Linear, Jt: Linear, b: Vector, max_steps: int) -> tuple[Vector, Flag, Flag]:
    """x, and whether it solves Jx = b or else the least-squares problem, to rounding.

    The names are those of the method's paper. Lineax's LSMR works only in JAX's default type.
    """
    unit = lambda x: (norm(x), divide(1, norm(x)) * x)

    def advance(carry: tuple) -> tuple:
        x, u, v, w, alpha, rho_bar, phi_bar, size, steps, _, _ = carry
        beta, u = unit(J(v) - alpha * u)
        size = jnp.hypot(size, jnp.hypot(alpha, beta))  # an estimate of J's Frobenius norm
        alpha, v = unit(Jt(u) - beta * v)
        rho = jnp.hypot(rho_bar, beta)
        c, s = divide(rho_bar, rho), divide(beta, rho, 1.0)
        x, w = x + divide(c * phi_bar, rho) * w, v - divide(s * alpha, rho) * w
        is_exact = s * phi_bar <= eps(b) * (size * norm(x) + length)
        is_least = ~is_exact & (alpha * jnp.abs(c) <= eps(b) * size)
        return x, u, v, w, alpha, -c * alpha, s * phi_bar, size, steps + 1, is_exact, is_least

    length, u = unit(b)
    (alpha, v), no = unit(Jt(u)), jnp.array(False)
    start = jnp.zeros_like(b), u, v, v, alpha, alpha, length, 0 * alpha, jnp.int32(0), no, no
    goes_on = lambda c: (c[-3] < max_steps) & ~c[-2] & ~c[-1] & jnp.isfinite(c[-4])
    x, *_, is_exact, is_least = lax.while_loop(goes_on, advance, start)
    return x, is_exact, is_least
