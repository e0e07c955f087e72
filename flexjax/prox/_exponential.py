"""The projection on the exponential cone, by one root in one unknown (Friberg 2023).

A point v = (r, s, t) is the sum of its projections on the cone and on the polar cone. If neither
is zero, they are a(ρ)(ρ, 1, e^ρ)/q and b(ρ)(1, 1 − ρ, −e^−ρ)/q for one ρ, with q = ρ² − ρ + 1. The
first two entries of v fix a and b, and the third gives an equation for ρ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, divide, repeat
from ._base import AbstractProx, along

_WIDEST = 50.0  # Beyond this |ρ|, the surface is one of the cone's flat faces to every digit.
_HALVINGS = 12  # They leave an interval in which Newton's method needs four steps.


class ExponentialCone(AbstractProx):
    """The constraint z[1] exp(z[0]/z[1]) ≤ z[2] with z[1] > 0, and its limits as z[1] falls to 0.

    Args:
        axis: Put each slice along this axis, which has length 3, in its own cone. By default
            all entries form one vector.
    """

    axis: int | None = eqx.field(default=None, kw_only=True, static=True)

    def __call__(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return along(project_exponential, v, self.axis)


@jax.custom_jvp
@jax.jit
def project_exponential(v: Vector) -> Vector:
    if len(v) != 3:
        raise ValueError(f"An `ExponentialCone` has 3 entries, but this one would have {len(v)}.")
    r, s, t = v[0], v[1], v[2]
    is_inside = (s > 0) & (t > 0) & (r <= s * (jnp.log(t) - jnp.log(s)))
    is_polar = (r > 0) & (t < 0) & (s <= r * (1 + jnp.log(-t) - jnp.log(r)))
    rho = _root(v)
    small, q, one = jnp.exp(-jnp.abs(rho)), rho * (rho - 1) + 1, jnp.ones_like(rho)
    # Each formula is taken where it cancels less. Both give a point exactly on the surface.
    by_a = jnp.maximum((rho - 1) * r + s, 0) / q * jnp.stack([rho, one, small])
    by_b = jnp.maximum(t + (r - rho * s) * small / q, 0) * jnp.stack([rho * small, small, one])
    is_low = (rho < 1 - _WIDEST) | ((r <= 0) & (s <= 0))
    x, y = jnp.where(is_low, r, 0), jnp.where(is_low, jnp.maximum(s, 0), 0)
    on_a_face = jnp.stack([x, y, jnp.maximum(t, 0)])
    outside = jnp.where(is_low | (rho > _WIDEST - 1), on_a_face, jnp.where(rho > 0, by_b, by_a))
    return jnp.where(is_inside | ~all_finite(v), v, jnp.where(is_polar, 0, outside))


@project_exponential.defjvp
def _projection_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """A move along the surface's ray is kept, one across it is damped, and one off it is lost."""
    (v,), (dv,) = primals, tangents
    p = project_exponential(v)
    is_curved = p[1] > 0
    y = jnp.where(is_curved, p[1], 1)
    rho = jnp.clip(p[0], -_WIDEST * y, _WIDEST * y) / y
    up, down = jnp.exp(jnp.where(rho > 0, 0, rho)), jnp.exp(jnp.where(rho > 0, -rho, 0))
    ray, normal = jnp.stack([rho * down, down, up]), jnp.stack([up, (1 - rho) * up, -down])
    across = jnp.cross(ray, normal)
    across /= jnp.linalg.norm(across)
    bend = jnp.maximum(v[0] - p[0], 0) * (across[0] - rho * across[1]) ** 2
    curved = (
        ray[:, None] * ray[None] / jnp.sum(ray**2) + y / (y + bend) * across[:, None] * across[None]
    )
    is_inside = is_curved & jnp.all(p == v)
    flat = jnp.diag((is_inside | (p != 0)).astype(v.dtype))
    return p, jnp.sum(jnp.where(is_curved & ~is_inside, curved, flat) * dv[None], axis=1)


def _root(v: Vector) -> Scalar:
    """Bisection, and then Newton's method, in one loop that compiles once."""

    def narrow(k: Count, last: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        lower, rho, upper = last
        value, slope = jax.jvp(lambda x: _misfit(x, v, rho > 0), (rho,), (jnp.ones_like(rho),))
        lower, upper = jnp.where(value > 0, lower, rho), jnp.where(value > 0, rho, upper)
        by_newton = jnp.clip(rho - divide(value, slope), lower, upper)
        return lower, jnp.where(k < _HALVINGS, (lower + upper) / 2, by_newton), upper

    lower, upper = _interval(v)
    return repeat(_HALVINGS + 4, narrow, (lower, (lower + upper) / 2, upper))[1]


def _interval(v: Vector) -> tuple[Scalar, Scalar]:
    """Where a and b are both positive. The misfit has one root there."""
    r, s, _ = v
    of_a, of_b = 1 - divide(s, r), divide(r, s)
    lower = jnp.maximum(jnp.where(r > 0, of_a, -_WIDEST), jnp.where(s < 0, of_b, -_WIDEST))
    upper = jnp.minimum(jnp.where(r < 0, of_a, _WIDEST), jnp.where(s > 0, of_b, _WIDEST))
    return jnp.clip(lower, -_WIDEST, _WIDEST), jnp.clip(upper, -_WIDEST, _WIDEST)


def _misfit(rho: Scalar, v: Vector, is_positive: Flag) -> Scalar:
    """Of the third entry, times e^−|ρ| so that nothing overflows."""
    (r, s, t), small = v, jnp.exp(jnp.where(is_positive, -rho, rho))
    a, b = (rho - 1) * r + s, r - rho * s
    rest = jnp.where(is_positive, a - b * small**2, a * small**2 - b)
    return rest - t * small * (rho * (rho - 1) + 1)
