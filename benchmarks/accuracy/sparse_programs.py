"""Programs large enough for a sparse factor. The pattern is fixed, and the values are traced."""

import numpy as np
from jax.experimental.sparse import BCOO

from .family import Family, by_precision, independently
from .program_truth import instance_of
from .programs import GAPS, ROUTES, as_quadratic_program, on_grid, planted, signed_amount

WINDOWS, WIDTH = 15, 10
N = WINDOWS * WIDTH
# Each window of unknowns has two equations and two inequalities, which reach into the next.
_OFFSETS = np.arange(N) - WIDTH * np.repeat(np.arange(WINDOWS), 2)[:, None]
ROW_PATTERN = (_OFFSETS >= 0) & (_OFFSETS < WIDTH + 2)
P_PATTERN = abs(np.arange(N) - np.arange(N)[:, None]) <= 1
A_PATTERN = np.vstack([ROW_PATTERN, ROW_PATTERN])
ALTERED = range(0, 2 * WINDOWS, 10)  # the first rows of the pairs that are made hard


def draw(rng, dtype, gaps=None, is_redundant=False):
    beside = np.diag(rng.uniform(-0.5, 0.5, N - 1), 1)
    P = np.diag(rng.uniform(1, 2, N)) + beside + beside.T
    E, G = on_grid(rng.standard_normal((2, *ROW_PATTERN.shape))) * ROW_PATTERN
    prices, force = rng.uniform(0.2, 2, len(G)) * (np.arange(len(G)) % 2 == 0), np.zeros(N)
    for i in ALTERED:
        if gaps:
            force += signed_amount(rng) * E[i + 1]
            E[i + 1] = E[i] + by_precision(dtype, *gaps) * E[i + 1]
        if is_redundant:
            E[i + 1], G[i + 1], prices[i + 1] = 3 * E[i], G[i], prices[i]
    program, z = planted(rng, P, E, G, prices, force=force)
    instance = instance_of(program, dtype, z)
    if instance is None:
        return None
    data = dict(instance.data)
    A = np.vstack([data.pop("E"), data.pop("G")])
    gradient = dict(instance.gradient or {})
    if "E" in gradient:
        gradient["A"] = np.vstack([gradient.pop("E"), gradient.pop("G")])[A_PATTERN]
    if gradient:
        gradient["P"] = gradient["P"][P_PATTERN]
    data |= dict(P=data["P"][P_PATTERN], A=A[A_PATTERN])
    return instance._replace(data=data, gradient=gradient or None)


def state(data):
    matrix = lambda values, pattern: BCOO((values, np.argwhere(pattern)), shape=pattern.shape)
    return as_quadratic_program(data, matrix(data["P"], P_PATTERN), matrix(data["A"], A_PATTERN))


ROUTE = ROUTES["quadratic_program"]._replace(state=state, differentiated=tuple("qegPA"))
DRAWS = {
    "plain": independently(draw),
    **{f"parallel equalities, {apart}": independently(draw, GAPS[apart]) for apart in [*GAPS][:3]},
    "redundant rows": independently(draw, None, True),
}
FAMILIES = [Family("sparse program", name, draw, ROUTE) for name, draw in DRAWS.items()]
