"""Random monotone problems, each built around a solution and then stated in random units.

Every family is first drawn in natural units, where its solution is unique and of size about one.
Its conditioning is mild, so rounding the restated data moves the solution by far less than the
tolerance, and the planted solution is the reference.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

import flexjax as fx
from flexjax import prox as P

from .family import Family, Instance, Route, by_precision, probe

SIZES = 20, 60
SIDE = 4
_ROWS = np.random.default_rng(0).standard_normal((5, SIDE**2))
PROXES = {
    "none": lambda: None,
    "Box": lambda: P.Box(-1, 1),
    "NonNegative": P.NonNegative,
    "Simplex": lambda: P.Simplex(2.0, axis=1),
    "EntropicSimplex": lambda: P.EntropicSimplex(0.2, axis=1),
    "BoxSum": lambda: P.BoxSum(-1, 1, 2),
    "Ball 1": lambda: P.Ball(5, norm=1),
    "Ball 2": lambda: P.Ball(3),
    "Ball inf": lambda: P.Ball(0.5, norm=np.inf),
    "HalfSpace": lambda: P.HalfSpace(_ROWS[0], 0.1),
    "Hyperplane": lambda: P.Hyperplane(_ROWS[0], 1),
    "AffineSet": lambda: P.AffineSet(_ROWS, np.ones(5)),
    "SecondOrderCone": lambda: P.SecondOrderCone(axis=1),
    "PSDCone": P.PSDCone,
    "L1": lambda: P.L1(0.3),
    "ElasticNet": lambda: P.ElasticNet(0.3, 1e-3),
    "GroupLasso": lambda: P.GroupLasso(1.5, axis=1),
    "NuclearNorm": lambda: P.NuclearNorm(1.0),
    "Conjugate": lambda: P.Conjugate(P.Simplex()),
    "Projection": lambda: P.Projection(jnp.clip, min=0, max=1),
}
# The size of the solution, and of the start, in natural units.
PLACEMENTS = {
    "near": (1, 0),
    "a random start": (1, 1),
    "far start": (1, 1e3),
    "far solution": (1e3, 0),
}


def in_random_units(draw_one, n, rng, dtype):
    """Instances with the placements in turn, and units from 1e±3 in float32 or 1e±6 in float64."""
    decades = by_precision(dtype, 3, 6)
    unit = lambda shape: 10 ** rng.uniform(-decades, decades, shape)
    return (draw_one(rng, n, unit, *place) for place in itertools.cycle(PLACEMENTS.values()))


def _instance(data, z, units, weight, jacobian, active_rows):
    """The gradient in F's offset follows from the Jacobian along the active constraints."""
    along = null_space(active_rows) if len(active_rows) else np.eye(len(z))
    gradient = -along @ np.linalg.solve(along.T @ jacobian.T @ along, along.T @ probe(len(z)))
    q_units = weight / units
    return Instance(data, z * units, dict(q=gradient / q_units), units, dict(q=q_units))


def _active_bounds(z, lower, upper):
    return np.eye(len(z))[(z == lower) | (z == upper)]


def monotone(rng, n):
    """Symmetric, mostly skew or mixed, with a condition number of up to 1,000."""
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    K = rng.standard_normal((n, n)) / np.sqrt(2 * n)
    S = U * np.logspace(0, -rng.integers(4), n) @ U.T
    return [S, S + K - K.T, 0.01 * np.eye(n) + K - K.T][rng.integers(3)]


def _on_a_box(rng, n, size):
    """A point, its bounds, and an F that holds it there. A third of the entries are on a bound."""
    z, gaps = size * rng.standard_normal(n), size * rng.uniform(0.5, 2, (2, n))
    side = rng.choice([-1, 0, 1], n, p=[1 / 6, 2 / 3, 1 / 6])
    gaps = np.where(rng.random((2, n)) < 0.3, np.inf, gaps)
    lower, upper = z - np.where(side < 0, 0, gaps[0]), z + np.where(side > 0, 0, gaps[1])
    return z, lower, upper, -side * size * rng.uniform(0.2, 2, n)


def draw_box(rng, n, unit, size, start):
    M, (z, lower, upper, F), u, w = monotone(rng, n), _on_a_box(rng, n, size), unit(n), unit(())
    data = dict(M=w * M / np.outer(u, u), q=w * (F - M @ z) / u, lower=lower * u, upper=upper * u)
    data |= dict(z0=start * rng.standard_normal(n) * u)
    return _instance(data, z, u, w, M, _active_bounds(z, lower, upper))


def state_box(data):
    return fx.problems.affine(data["M"], data["q"], P.Box(data["lower"], data["upper"]))


def draw_simplices(rng, n, unit, size, start):
    """Simplices of five entries, each with its own total."""
    M, shape, w = monotone(rng, n), (n // 5, 5), unit(())
    used = (rng.random(shape) < 0.6) | (np.arange(5) < 2)
    z = size * used * rng.uniform(0.2, 1, shape)
    F = size * (~used * rng.uniform(0.2, 2, shape) + rng.standard_normal((len(z), 1)))
    u = np.repeat(unit(len(z)), 5)
    data = dict(M=w * M / np.outer(u, u), q=w * (F.ravel() - M @ z.ravel()) / u)
    data |= dict(totals=z.sum(1) * u[::5], z0=(start * rng.standard_normal(n) * u).reshape(shape))
    active_rows = np.vstack([np.eye(n)[~used.ravel()], np.eye(len(z)).repeat(5, 1)])
    return _instance(data, z.ravel(), u, w, M, active_rows)


def state_simplices(data):
    F = lambda z: (data["M"] @ z.ravel() + data["q"]).reshape(z.shape)
    return fx.Problem(F, P.Simplex(data["totals"], axis=1))


def draw_rows(rng, n, unit, size, start):
    """A box, equations and inequalities. A third of the inequalities are active."""
    M, (z, lower, upper, F), u, w = monotone(rng, n), _on_a_box(rng, n, size), unit(n), unit(())
    E, G = (rng.standard_normal((count, n)) / np.sqrt(n) for count in (n // 5, n // 2))
    is_active, e_units, g_units = np.arange(len(G)) % 3 == 0, unit(len(E)), unit(len(G))
    amounts = size * rng.uniform(0.2, 2, len(G))
    F = F - G.T @ (is_active * amounts) - size * E.T @ rng.standard_normal(len(E))
    data = dict(M=w * M / np.outer(u, u), q=w * (F - M @ z) / u, lower=lower * u, upper=upper * u)
    data |= dict(E=E * np.outer(e_units, 1 / u), e=E @ z * e_units)
    data |= dict(G=G * np.outer(g_units, 1 / u), g=(G @ z + ~is_active * amounts) * g_units)
    data |= dict(start=start * rng.standard_normal(n) * u)
    return _instance(
        data, z, u, w, M, np.vstack([_active_bounds(z, lower, upper), E, G[is_active]])
    )


def state_rows(data):
    rows = dict(ineq=lambda z: data["G"] @ z - data["g"], eq=lambda z: data["E"] @ z - data["e"])
    return fx.problems.constrained(state_box(data), data["start"], **rows)


def curved(z, M, B, xp=jnp):
    """Mz, plus the gradient of a convex function of Bz."""
    u = B @ z.ravel()
    return (M @ z.ravel() + (xp.tanh(u) + 0.1 * u**3) @ B).reshape(z.shape)


def draw_opaque(rng, n, unit, size, start):
    M, (z, lower, upper, F), u, w = monotone(rng, n), _on_a_box(rng, n, size), unit(n), unit(())
    B = rng.standard_normal((n // 2, n)) / np.sqrt(n) / size
    data = dict(M=M, B=B, u=u, w=np.asarray(w), q=w * (F - curved(z, M, B, np)) / u)
    data |= dict(lower=lower * u, upper=upper * u, z0=start * rng.standard_normal(n) * u)
    slopes = 1 - np.tanh(B @ z) ** 2 + 0.3 * (B @ z) ** 2
    return _instance(data, z, u, w, M + B.T * slopes @ B, _active_bounds(z, lower, upper))


def state_opaque(data):
    u, box = data["u"], P.Box(data["lower"], data["upper"])
    F = lambda z: data["w"] * curved(z / u, data["M"], data["B"]) / u + data["q"]
    return fx.Problem(F, box)


def prox_family(name):
    """A nonlinear F on 16 unknowns in natural units, under one of the proxes."""
    make_prox = PROXES[name]
    project = jax.jit(lambda v: v if make_prox() is None else make_prox()(v, 1.0))

    def draw(rng, n, unit, size, start):
        M, B = monotone(rng, n), rng.standard_normal((SIDE, n)) / SIDE * (rng.random() < 0.5)
        v = rng.standard_normal((SIDE, SIDE))
        with jax.enable_x64():
            z = np.asarray(project(v))  # so v − z is a subgradient there
        data = dict(M=M, B=B, q=(z - v - curved(z, M, B, np)).ravel())
        return Instance(data | dict(z0=min(start, 10) * rng.standard_normal(v.shape)), z.ravel())

    def state(data):
        F = lambda z: curved(z, data["M"], data["B"]) + data["q"].reshape(z.shape)
        return fx.Problem(F, make_prox())

    return Family("prox", name, partial(in_random_units, draw, SIDE**2), Route(state, jnp.ravel))


KINDS = {
    "boxes": (draw_box, Route(state_box, jnp.ravel, ("q",))),
    "simplices": (draw_simplices, Route(state_simplices, jnp.ravel, ("q",))),
    "rows": (draw_rows, Route(state_rows, lambda value: value.z, ("q",))),
    "opaque": (draw_opaque, Route(state_opaque, jnp.ravel, ("q",))),
}
FAMILIES = [
    Family("random units", f"{name}, {n}", partial(in_random_units, draw, n), route)
    for name, (draw, route) in KINDS.items()
    for n in SIZES
] + [prox_family(name) for name in PROXES]
