"""A layer: a batch of complementarity problems that share their matrix."""

from functools import partial

import numpy as np

import flexjax as fx

from .family import Family, Route, by_precision
from .program_truth import Program, instance_of

N = 64


def draw(conditions, rng, dtype):
    U, K = np.linalg.qr(rng.standard_normal((N, N)))[0], rng.standard_normal((N, N)) / N**0.5
    root = U * np.geomspace(1, by_precision(dtype, *conditions) ** -0.5, N)
    M, no_rows = root @ (np.eye(N) + K - K.T) @ root.T, (np.zeros((0, N)), np.zeros(0))
    while True:
        amounts, is_positive = rng.uniform(0.2, 2, N), rng.random(N) < rng.uniform(0.3, 0.9)
        z, F = amounts * is_positive, amounts * ~is_positive
        program = Program(M, F - M @ z, *no_rows, *no_rows, np.zeros(N), np.full(N, np.inf))
        instance = instance_of(program, dtype, z)
        yield instance and instance._replace(data=dict(M=instance.data["P"], q=instance.data["q"]))


def state(data):
    return fx.problems.affine(data["M"], data["q"], fx.prox.NonNegative())


ROUTE = Route(state, lambda value: value, ("q",), shared=("M",))
CONDITIONS = {"well conditioned": (10, 10), "badly conditioned": (1e5, 1e10)}
FAMILIES = [Family("layer", name, partial(draw, pair), ROUTE) for name, pair in CONDITIONS.items()]
