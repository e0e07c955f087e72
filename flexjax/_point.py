"""The evaluated point, and what is read off it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._arrays import Scalar, Vector, divide, eps, norm, square_norm
from ._flat import FlatProblem
from ._shield import shielded

Evals = Int[Array, "2"]


def evals(problem: FlatProblem, f: int | Array, prox: int | Array) -> Evals:
    """A count of evaluations of F and of the prox. With g = 0 there is no prox."""
    return jnp.array([f, 0 if problem._is_free else prox], jnp.int32)


class Certificate(NamedTuple):
    """A feasible point, F there, and ‖F + ξ‖ for a true subgradient ξ of g there."""

    value: Vector
    F: Vector
    residual: Scalar


def certify(
    problem: FlatProblem, v: Vector, value: Vector, F: Vector, step: Scalar
) -> Certificate:
    """The certificate of `value = prox(v, step)`.

    ξ comes from the v that the prox really saw. The equal form with z − z̄ reads zero when
    a tiny step rounds away.
    """
    return Certificate(
        value, F, norm(F if problem._is_free else F + (v - value) / step)
    )


class Extragradient(eqx.Module):
    """The extragradient step from a point."""

    F_bar: Vector
    w: Vector
    gap: Scalar  # γ²D / (1 − γ²L²)
    ratio: Scalar  # γ times the slope of F between z and z̄; below 1 if γ is safe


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
    _merit: (
        Scalar  # γ²V: in the units of z, so it neither overflows nor vanishes with F's
    )
    _extragradient: Extragradient | None

    @property
    def _lyapunov(self) -> Scalar:
        return self._merit / self.step_size / self.step_size


def _times_step(problem: FlatProblem, F: Vector, step: Scalar) -> Vector:
    return shielded(jnp.multiply, step, F) if problem._unrolled else step * F


def free_point(problem: FlatProblem, z: Vector, F: Vector, step: Scalar) -> Point:
    """A point for g = 0, where V = ‖F‖² needs no further evaluation."""
    r = _times_step(problem, F, step)
    return Point(z, F, z - r, r, step, square_norm(lax.stop_gradient(r)), None)


def slope_ratio(
    z: Vector, F: Vector, move: Vector, change: Vector, step: Scalar
) -> Scalar:
    """γ‖change‖/‖move‖, where F changed by `change` over `move`, discounting rounding."""
    size = jnp.abs(z) + step * jnp.abs(F)
    ratio = divide(norm(step * change), norm(jnp.abs(move) + 4 * eps(z) * size))
    return lax.stop_gradient(ratio)


def evaluate(problem: FlatProblem, z: Vector, F: Vector, step: Scalar) -> Point:
    """Complete (z, F(z)) to z̄, w and V, for one F and two proxes."""
    push = _times_step(problem, F, step)
    z_bar = problem.prox(z - push, step)
    F_bar = problem.F(z_bar)
    w = problem.prox(z - _times_step(problem, F_bar, step), step)
    r = push if problem._is_free else z - z_bar
    ratio = slope_ratio(z, F, r, F - F_bar, step)
    change = step * (F - F_bar)
    if problem._is_free:
        gap, merit = square_norm(change), square_norm(r)
    else:
        gap = square_norm(w - z_bar)
        merit = gap + jnp.vdot(z - w, 2 * change + (z - w))
    if problem._unrolled:
        merit, gap = lax.stop_gradient((merit, gap))
    return Point(z, F, z_bar, r, step, merit, Extragradient(F_bar, w, gap, ratio))


def extragradient(problem: FlatProblem, point: Point) -> tuple[Extragradient, Evals]:
    """The extragradient step from a point, and what it cost if it was not yet known."""
    if point._extragradient is not None:
        return point._extragradient, evals(problem, 0, 0)
    completed = evaluate(problem, point.z, point.F, point.step_size)
    assert completed._extragradient is not None
    return completed._extragradient, evals(problem, 1, 2)


def certificate_of(problem: FlatProblem, point: Point) -> Certificate:
    """The certificate of z̄ where F(z̄) is known, else that of z, for g = 0."""
    if point._extragradient is None:
        return Certificate(point.z, point.F, norm(point.F))
    v = point.z - point.step_size * point.F
    return certify(problem, v, point.z_bar, point._extragradient.F_bar, point.step_size)
