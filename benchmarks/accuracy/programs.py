"""Hard dense programs, each through `quadratic_program` and through `constrained`."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import flexjax as fx

from .family import Family, Route, by_precision, independently
from .program_truth import Program, instance_of

N = 8  # the unknowns before padding
UNKNOWNS, EQUATIONS, INEQUALITIES = 12, 4, 10
HORIZON = 30
# How far apart rows are in float32 and in float64. The last four are equal multiples of the two
# precisions. The first has float64's square root, below which AAᵀ loses the difference.
GAPS = {
    "1e-3 or 1e-8": (1e-3, 1e-8),
    "1e-2 or 2e-11": (1e-2, 2e-11),
    "3e-4 or 6e-13": (3e-4, 6e-13),
    "3e-5 or 6e-14": (3e-5, 6e-14),
    "3e-6 or 6e-15": (3e-6, 6e-15),
}


def on_grid(x):
    """Sums and products of such numbers are exact, so rounding keeps a dependence among rows."""
    return np.round(16 * x) / 16


def definite(rng, n=N):
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    P = U * np.logspace(0, -rng.integers(3), n) @ U.T
    return (P + P.T) / 2


def planted(rng, P, E, G, prices, is_active=None, force=0.0, on_bounds=0.15):
    """A program and its solution, given the multipliers of G and any other force of the rows."""
    n, is_active = len(P), prices > 0 if is_active is None else is_active
    z, side = on_grid(rng.standard_normal(n)), rng.choice([-1, 1], n) * (rng.random(n) < on_bounds)
    gaps = np.where(rng.random((2, n)) < 0.5, np.inf, on_grid(rng.uniform(1, 3, (2, n))))
    lower, upper = z - np.where(side < 0, 0, gaps[0]), z + np.where(side > 0, 0, gaps[1])
    force = force + E.T @ rng.standard_normal(len(E)) + G.T @ prices + side * rng.uniform(0.2, 2, n)
    g = G @ z + ~is_active * on_grid(rng.uniform(0.5, 2, len(G)))
    return Program(P, -P @ z - force, E, E @ z, G, g, lower, upper), z


def some_prices(rng, count, active):
    return rng.uniform(0.2, 2, count) * (np.arange(count) < active)


def signed_amount(rng):
    return rng.choice([-1, 1]) * rng.uniform(0.2, 2)


def padded(p):
    """Each spare equation fixes a spare unknown, so that padding makes no row redundant."""
    unknowns, equations = UNKNOWNS - len(p.q), EQUATIONS - len(p.e)
    inequalities = INEQUALITIES - len(p.g)
    extend = lambda x, count, value: np.r_[x, np.full(count, value)]
    return Program(
        block_diag(p.P, np.eye(unknowns)),
        extend(p.q, unknowns, 0),
        block_diag(p.E, np.eye(equations, unknowns)),
        extend(p.e, equations, 0),
        np.pad(p.G, ((0, inequalities), (0, unknowns))),
        extend(p.g, inequalities, 1),
        extend(p.lower, unknowns, -np.inf),
        extend(p.upper, unknowns, np.inf),
    )


def small(build, *arguments, status=fx.Status.SUCCESS):
    """A family's `draw`, from a function that gives a small program and a guess of its solution."""

    def draw_one(rng, dtype):
        program, z = build(rng, *(by_precision(dtype, *pair) for pair in arguments))
        return instance_of(padded(program), dtype, np.pad(z, (0, UNKNOWNS - len(z))), status)

    return independently(draw_one)


def plain(rng):
    E, G = rng.standard_normal((2, N)), rng.standard_normal((6, N))
    return planted(rng, definite(rng), E, G, some_prices(rng, 6, 2))


def parallel_equalities(rng, gap):
    """The rows' difference holds the solution in place, so the multipliers are about 1/gap."""
    (row, tilt), G = rng.standard_normal((2, N)), rng.standard_normal((4, N))
    E, force = np.array([row, row + gap * tilt]), signed_amount(rng) * tilt
    return planted(rng, definite(rng), E, G, some_prices(rng, 4, 1), force=force)


def portfolio(rng, gap):
    """Weights that sum to one, and a least gross return that the safest portfolio misses."""
    P, returns = definite(rng), rng.standard_normal(N)
    target = returns.mean() + rng.uniform(0.3, 0.8) * (returns.max() - returns.mean())
    rows = np.ones((1, N)), np.ones(1), -(1 + gap * returns[None]), -np.array([1 + gap * target])
    return Program(P, np.zeros(N), *rows, np.zeros(N), np.full(N, np.inf)), np.full(N, 1 / N)


def thin_wedge(rng, gap):
    """Two nearly opposite inequalities, with the solution at their edge."""
    (row, tilt), others = rng.standard_normal((2, N)), rng.standard_normal((4, N))
    G, prices = np.vstack([row, gap * tilt - row, others]), np.r_[0, 0, some_prices(rng, 4, 1)]
    force = rng.uniform(0.2, 2) * tilt + signed_amount(rng) * row
    return planted(rng, definite(rng), np.zeros((0, N)), G, prices, np.arange(6) < 3, force)


def dependent_equalities(rng, gap):
    """No two rows are nearly parallel, but the third is nearly the sum of the others."""
    (a, b, tilt), G = rng.standard_normal((3, N)), rng.standard_normal((4, N))
    E, force = np.array([a, b, a + b + gap * tilt]), signed_amount(rng) * tilt
    return planted(rng, definite(rng), E, G, some_prices(rng, 4, 1), force=force)


def thin_pyramid(rng, gap):
    """Three inequalities whose sum nearly vanishes, with the solution at their apex."""
    (a, b, tilt), others = rng.standard_normal((3, N)), rng.standard_normal((4, N))
    G = np.vstack([a, b, gap * tilt - a - b, others])
    prices = np.r_[0, 0, 0, some_prices(rng, 4, 1)]
    force = rng.uniform(0.2, 2) * tilt + signed_amount(rng) * a + signed_amount(rng) * b
    return planted(rng, definite(rng), np.zeros((0, N)), G, prices, np.arange(7) < 4, force)


def weighted_slacks(rng, weight):
    """A safety filter: bounded inputs near a wish, and soft rows that they cannot always meet."""
    inputs, slacks = 4, 2
    P = np.diag(np.r_[np.ones(inputs), np.full(slacks, weight)])
    q = np.r_[rng.standard_normal(inputs), np.zeros(slacks)]
    G = np.c_[rng.standard_normal((4, inputs)), -np.eye(4, slacks)]
    reach = abs(G[:slacks, :inputs]).sum(1)
    g = np.r_[-reach * rng.uniform(0.3, 1.3, slacks), rng.uniform(0.3, 1, 2)]
    lower = np.r_[-np.ones(inputs), np.zeros(slacks)]
    upper = np.r_[np.ones(inputs), np.full(slacks, np.inf)]
    return Program(P, q, np.zeros((0, len(q))), np.zeros(0), G, g, lower, upper), np.zeros(len(q))


def redundant(rng):
    """Equations and active inequalities that are multiples or sums of the others."""
    (a, b, c, d), others = (on_grid(rng.standard_normal((4, N))) for _ in range(2))
    E, G = np.array([a, b, a + b, 3 * a]), np.vstack([c, d, c, c + d, others])
    return planted(rng, definite(rng), E, G, some_prices(rng, 8, 4))


def redundant_but_rounded(rng):
    """The same with rows in their own units, so that rounding spoils the exact dependence.

    The data then stand for the redundant program, and the answer is judged by its solution.
    """
    program, z = redundant(rng)
    stated = instance_of(padded(program), np.float64, np.pad(z, (0, UNKNOWNS - len(z))))
    if stated is None:
        return None
    data = dict(stated.data)
    for matrix, bound in ("Ee", "Gg"):
        units = 10 ** rng.uniform(-1, 1, len(data[bound]))
        data[matrix], data[bound] = units[:, None] * data[matrix], units * data[bound]
    gradient = stated.gradient and dict(q=stated.gradient["q"])
    return stated._replace(data=data, gradient=gradient)


def round_off_for_zero(rng, dtype):
    """Three unknowns that cannot be negative must sum to zero, give or take a rounding."""
    E, G = rng.standard_normal((2, N)), rng.standard_normal((4, N))
    E[0] = np.arange(N) < 3
    p, z = planted(rng, definite(rng), E, G, some_prices(rng, 4, 1), on_bounds=0)
    lower = np.where(E[0], 0, p.lower)
    shift = np.where(E[0], z, 0)
    p = p._replace(e=p.e - E @ shift, g=p.g - G @ shift, lower=lower, upper=p.upper - shift)
    stated = instance_of(padded(p), dtype, np.pad(z - shift, (0, UNKNOWNS - N)))
    if stated is None:
        return None
    e = stated.data["e"] + np.eye(EQUATIONS)[0] * rng.uniform(-0.5, 0.5) * np.finfo(dtype).eps
    return stated._replace(data=stated.data | dict(e=e), gradient=None)


def weakly_active(rng):
    """Two inequalities hold with equality, but have no multiplier."""
    E, G = (on_grid(rng.standard_normal((count, N))) for count in (1, 8))
    return planted(rng, definite(rng), E, G, some_prices(rng, 8, 2), np.arange(8) < 4)


def linear(active, priced):
    """A linear program. More than seven active rows are too many, and fewer priced leave a face."""

    def build(rng):
        E, G = (on_grid(rng.standard_normal((count, N))) for count in (1, INEQUALITIES))
        prices, is_active = on_grid(some_prices(rng, len(G), priced)), np.arange(len(G)) < active
        program, z = planted(rng, np.zeros((N, N)), E, G, prices, is_active, on_bounds=0)
        return program._replace(q=-G.T @ prices - E[0]), z

    return build


def infeasible(rng, may_be_linear=True):
    """The last inequality contradicts a sum of the other rows, by between 1/16 and 1."""
    E, G = (on_grid(rng.standard_normal((count, N))) for count in (2, 6))
    p, z = planted(
        rng, definite(rng) * (rng.integers(2) if may_be_linear else 1), E, G, some_prices(rng, 6, 2)
    )
    row, bound = G[:3].sum(0) + E[0], p.g[:3].sum() + p.e[0] + rng.integers(1, 17) / 16
    return p._replace(G=np.vstack([G, -row]), g=np.r_[p.g, -bound]), z


def unbounded(rng):
    """The objective falls along a ray that has no curvature and that no constraint stops."""
    ray = np.r_[rng.integers(-1, 2, N - 1), 1]
    rows = on_grid(rng.standard_normal((12, N)))
    rows[:, -1] -= rows @ ray
    B, E, G = rows[:4] * rng.integers(2), rows[4:6], rows[6:]
    G[3:, -1] -= 1
    p, z = planted(rng, B.T @ B, E, G, some_prices(rng, 6, 2), on_bounds=0)
    lower, upper = np.where(ray < 0, -np.inf, p.lower), np.where(ray > 0, np.inf, p.upper)
    q = p.q - (p.q @ ray + rng.uniform(0.2, 2)) * ray / (ray @ ray)
    return p._replace(q=q, lower=lower, upper=upper), z


def unstable(rng, dtype, growth):
    """Steer x⁺ = growth·x + u with |u| ≤ 1. From over half of the starts, the state runs away."""
    start, I = rng.uniform(0.2, 2.2) / (growth - 1), np.eye(HORIZON)
    E, e = np.c_[I - growth * np.eye(HORIZON, k=-1), -I], growth * start * I[0]
    bound, n = np.repeat([np.inf, 1], HORIZON), 2 * HORIZON
    program = Program(np.eye(n), np.zeros(n), E, e, np.zeros((0, n)), np.zeros(0), -bound, bound)
    guess = np.repeat([0, -1 if start * (growth - 1) > 1 else 0], HORIZON)
    return instance_of(program, dtype, guess)


def box_of(data):
    return fx.prox.Box(data["lower"], data["upper"])


def as_quadratic_program(data, P=None, A=None):
    P, A = (data["P"], jnp.vstack([data["E"], data["G"]])) if P is None else (P, A)
    lower = jnp.concatenate([data["e"], jnp.full_like(data["g"], -jnp.inf)])
    upper = jnp.concatenate([data["e"], data["g"]])
    return fx.problems.quadratic_program(P, data["q"], A, lower, upper, box_of(data))


def as_constrained(data):
    ineq = (lambda z: data["G"] @ z - data["g"]) if len(data["g"]) else None
    problem = fx.problems.affine((data["P"] + data["P"].T) / 2, data["q"], box_of(data))
    return fx.problems.constrained(problem, None, ineq=ineq, eq=lambda z: data["E"] @ z - data["e"])


ROUTES = {
    "quadratic_program": Route(
        as_quadratic_program, lambda v: v.z, tuple("qegPEG"), certifies=True
    ),
    "constrained": Route(as_constrained, lambda v: v.z, tuple("qegPEG")),
}
NEARLY_PARALLEL = {
    "parallel equalities": parallel_equalities,
    "portfolio": portfolio,
    "thin wedge": thin_wedge,
    "dependent equalities": dependent_equalities,
    "thin pyramid": thin_pyramid,
}
DRAWS = {
    "plain": small(plain),
    **{
        f"{name}, {apart}": small(build, gaps)
        for name, build in NEARLY_PARALLEL.items()
        for apart, gaps in GAPS.items()
    },
    "slacks weighted 1e4": small(lambda rng: weighted_slacks(rng, 1e4)),
    "slacks weighted 1e7": small(lambda rng: weighted_slacks(rng, 1e7)),
    "redundant rows": small(redundant),
    "redundant rows, rounded": independently(lambda rng, _: redundant_but_rounded(rng)),
    "round-off for a zero right-hand side": independently(round_off_for_zero),
    "weakly active rows": small(weakly_active),
    "LP vertex": small(linear(active=7, priced=7)),
    "LP degenerate vertex": small(linear(active=10, priced=10)),
    "LP face": small(linear(active=4, priced=4)),
    "infeasible": small(infeasible, status=fx.Status.INFEASIBLE),
    "infeasible, definite": small(lambda rng: infeasible(rng, False), status=fx.Status.INFEASIBLE),
    "unbounded": small(unbounded, status=fx.Status.UNBOUNDED),
    "unstable dynamics, 1.2": independently(unstable, 1.2),
    "unstable dynamics, 1.8": independently(unstable, 1.8),
}
FAMILIES = [
    Family(group, name, draw, route)
    for group, route in ROUTES.items()
    for name, draw in DRAWS.items()
]
FAMILIES += [
    family.under(fx.ActiveSet())
    for family in FAMILIES
    if family.group == "quadratic_program"
    and not family.name.startswith("LP")
    and family.name not in ("infeasible", "unbounded", "round-off for a zero right-hand side")
]
