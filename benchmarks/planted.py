"""Random monotone problems, each built around a solution and then stated in random units.

Every family is first drawn in natural units, where its solution is unique and of size about one.
The solver sees only the restated data. Its answer is converted back, and judged by its distance
to the planted solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx
from flexjax import prox as P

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
FAR = 1e3


class Instance(NamedTuple):
    data: dict  # in the user's units; `q` is the offset of F, and `z0` the start
    solution: np.ndarray  # in natural units
    units: np.ndarray  # the user's z over the natural z
    weight: float  # the unit of the objective


class Family(NamedTuple):
    draw: Callable  # (rng, n, unit, size of the solution, size of the start) to an `Instance`
    solve: Callable  # data to the value as one vector, and the `Solution`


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
    return Instance(data | dict(z0=start * rng.standard_normal(n) * u), z, u, w)


def _affine_on_a_box(data):
    return fx.problems.affine(data["M"], data["q"], P.Box(data["lower"], data["upper"]))


def solve_box(data):
    solution = fx.solve(_affine_on_a_box(data), data["z0"])
    return solution.value, solution


def draw_simplices(rng, n, unit, size, start):
    """Simplices of five entries, each with its own total."""
    M, shape, w = monotone(rng, n), (n // 5, 5), unit(())
    used = (rng.random(shape) < 0.6) | (np.arange(5) < 2)
    z = size * used * rng.uniform(0.2, 1, shape)
    F = size * (~used * rng.uniform(0.2, 2, shape) + rng.standard_normal((len(z), 1)))
    u = np.repeat(unit(len(z)), 5)
    data = dict(M=w * M / np.outer(u, u), q=w * (F.ravel() - M @ z.ravel()) / u)
    data |= dict(totals=z.sum(1) * u[::5], z0=(start * rng.standard_normal(n) * u).reshape(shape))
    return Instance(data, z.ravel(), u, w)


def solve_simplices(data):
    F = lambda z: (data["M"] @ z.ravel() + data["q"]).reshape(z.shape)
    solution = fx.solve(fx.Problem(F, P.Simplex(data["totals"], axis=1)), data["z0"])
    return solution.value.ravel(), solution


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
    return Instance(data | dict(z0=start * rng.standard_normal(n) * u), z, u, w)


def solve_rows(data):
    rows = dict(ineq=lambda z: data["G"] @ z - data["g"], eq=lambda z: data["E"] @ z - data["e"])
    solution = fx.solve(fx.problems.constrained(_affine_on_a_box(data), data["z0"], **rows))
    return solution.value.z, solution


def curved(z, M, B, xp=jnp):
    """Mz, plus the gradient of a convex function of Bz."""
    u = B @ z.ravel()
    return (M @ z.ravel() + (xp.tanh(u) + 0.1 * u**3) @ B).reshape(z.shape)


def draw_opaque(rng, n, unit, size, start):
    M, (z, lower, upper, F), u, w = monotone(rng, n), _on_a_box(rng, n, size), unit(n), unit(())
    B = rng.standard_normal((n // 2, n)) / np.sqrt(n) / size
    data = dict(M=M, B=B, u=u, w=np.asarray(w), q=w * (F - curved(z, M, B, np)) / u)
    data |= dict(lower=lower * u, upper=upper * u, z0=start * rng.standard_normal(n) * u)
    return Instance(data, z, u, w)


def solve_opaque(data):
    u, box = data["u"], P.Box(data["lower"], data["upper"])
    F = lambda z: data["w"] * curved(z / u, data["M"], data["B"]) / u + data["q"]
    solution = fx.solve(fx.Problem(F, box), data["z0"])
    return solution.value, solution


def prox_family(name):
    """A nonlinear F on 16 unknowns in natural units, under one of the proxes."""
    prox = PROXES[name]()
    project = jax.jit(lambda v: v if prox is None else prox(v, 1.0))

    def draw(rng, n, unit, size, start):
        M, B = monotone(rng, n), rng.standard_normal((SIDE, n)) / SIDE * (rng.random() < 0.5)
        v = rng.standard_normal((SIDE, SIDE))
        z = np.asarray(project(v))  # so v − z is a subgradient there
        data = dict(M=M, B=B, q=(z - v - curved(z, M, B, np)).ravel())
        data |= dict(z0=min(start, 10) * rng.standard_normal(v.shape))
        return Instance(data, z.ravel(), np.ones(n), 1.0)

    def solve(data):
        F = lambda z: curved(z, data["M"], data["B"]) + data["q"].reshape(z.shape)
        solution = fx.solve(fx.Problem(F, prox), data["z0"])
        return solution.value.ravel(), solution

    return Family(draw, solve)


FAMILIES = {
    "boxes": Family(draw_box, solve_box),
    "simplices": Family(draw_simplices, solve_simplices),
    "rows": Family(draw_rows, solve_rows),
    "opaque": Family(draw_opaque, solve_opaque),
}
# The size of the solution, and of the start, in natural units.
PLACEMENTS = {
    "near": (1, 0),
    "a random start": (1, 1),
    "far start": (1, FAR),
    "far solution": (FAR, 0),
}
