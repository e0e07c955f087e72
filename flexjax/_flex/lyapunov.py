"""The Lyapunov function of extragradient, and the evaluated point that carries it.

From z, extragradient goes to z̄ = prox(z − γF(z)) and on to w = prox(z − γF(z̄)). Its Lyapunov
function is V = (2γ⟨z − w, F(z) − F(z̄)⟩ + ‖w − z̄‖² + ‖z − w‖²)/γ². One step lowers V by at least
D = (1 − γ²L²)‖w − z̄‖²/γ².
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._flat.candidate import Evals, evals
from .._flat.probing import beyond_rounding
from .._flat.problem import FlatProblem
from .._jax.shield import shielded
from .._jax.sums import norms, sums
from .._util.arrays import Scalar, Vector, divide, eps, square_norm


class Extragradient(eqx.Module):
    """The extragradient step from a point."""

    F_bar: Vector
    w: Vector
    gap: Scalar  # γ²D / (1 − γ²L²)
    rise: Scalar  # ‖γF(z) − γF(z̄)‖²
    run: Scalar  # ‖z − z̄‖²

    @property
    def ratio(self) -> Scalar:
        """γ times the slope of F between z and z̄. It is below 1 if γ is safe."""
        return jnp.sqrt(divide(self.rise, self.run))


class Point(eqx.Module):
    """An iterate with what is known about it, all as flat vectors.

    Attributes:
        z: The iterate.
        F: F(z).
        z_bar: The forward-backward point, prox(z − γF(z)).
        r: The residual z − z_bar, which is zero exactly at solutions.
        step_size: γ.
    """

    z: Vector
    F: Vector
    z_bar: Vector
    r: Vector
    step_size: Scalar
    merit: Scalar  # γ²V: in the units of z, so it neither overflows nor vanishes with F's
    extragradient: Extragradient | None

    @property
    def lyapunov(self) -> Scalar:
        return self.merit / self.step_size / self.step_size


def _times_step(problem: FlatProblem, F: Vector, step: Scalar) -> Vector:
    return shielded(jnp.multiply, step, F) if problem.is_unrolled else step * F


def free_point(problem: FlatProblem, z: Vector, F: Vector, step: Scalar) -> Point:
    """A point for g = 0, where V = ‖F‖² needs no further evaluation."""
    r = _times_step(problem, F, step)
    return Point(z, F, z - r, r, step, square_norm(lax.stop_gradient(r)), None)


def _with_rounding(z: Vector, move: Vector) -> Vector:
    """|move| plus its rounding error, so that noise in F is not taken for a slope."""
    return jnp.abs(move) + 4 * eps(z) * jnp.abs(z)


def slope_ratio(z: Vector, F: Vector, move: Vector, change: Vector, step: Scalar) -> Scalar:
    """γ‖change‖/‖move‖, where F changed by `change` over `move`."""
    return divide(*norms(step * beyond_rounding(change, F), _with_rounding(z, move)))


def _merit_terms(z: Vector, z_bar: Vector, w: Vector, change: Vector) -> Vector:
    """What each entry adds to γ²V, where `change` is γF(z) − γF(z̄)."""
    return (w - z_bar) ** 2 + (z - w) * (2 * change + (z - w))


def lyapunov_in_users_units(problem: FlatProblem, point: Point) -> Scalar:
    """V with each entry's term in the units of the user's F. With g = 0 it is ‖F‖²."""
    if problem.scaling is None:
        return point.lyapunov
    known, step = extragradient(problem, point)[0], point.step_size
    terms = _merit_terms(point.z, point.z_bar, known.w, step * (point.F - known.F_bar))
    terms = point.r**2 if problem.is_free else terms
    return jnp.abs(jnp.sum(terms / (step * problem.scaling) ** 2))


def extragradient_step(
    problem: FlatProblem, z: Vector, F: Vector, step: Scalar
) -> tuple[Vector, Vector, Vector]:
    """z̄ = prox(z − γF(z)), then F(z̄), and w = prox(z − γF(z̄))."""
    z_bar = problem.prox(z - _times_step(problem, F, step), step)
    F_bar = problem.F(z_bar)
    return z_bar, F_bar, problem.prox(z - _times_step(problem, F_bar, step), step)


def evaluate(problem: FlatProblem, z: Vector, F: Vector, step: Scalar) -> Point:
    """Complete (z, F(z)) to z̄, w and V, for one F and two proxes."""
    z_bar, F_bar, w = extragradient_step(problem, z, F, step)
    push, change = _times_step(problem, F, step), step * (F - F_bar)
    if problem.is_free:
        r, gap, merit = push, change**2, push**2
    else:
        r, gap, merit = z - z_bar, (w - z_bar) ** 2, _merit_terms(z, z_bar, w, change)
    terms = merit, gap, beyond_rounding(change, push) ** 2, _with_rounding(z, r) ** 2
    merit, gap, rise, run = sums(*(lax.stop_gradient(terms) if problem.is_unrolled else terms))
    return Point(z, F, z_bar, r, step, merit, Extragradient(F_bar, w, gap, rise, run))


def extragradient(problem: FlatProblem, point: Point) -> tuple[Extragradient, Evals]:
    """The extragradient step from a point, and what it cost if it was not yet known."""
    if point.extragradient is not None:
        return point.extragradient, evals(problem, 0, 0)
    completed = evaluate(problem, point.z, point.F, point.step_size)
    assert completed.extragradient is not None
    return completed.extragradient, evals(problem, 1, 2)
