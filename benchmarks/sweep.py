"""How often the default solves random monotone problems, and whether a success is true.

Each problem is built around a solution. The check uses F in NumPy and float64, and the
prox at a step of its own, so it shares nothing with the solver's residual.
"""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx
from flexjax import prox as P

SIDE = 4
N = SIDE**2
_ROWS = np.random.default_rng(0).standard_normal((5, N))
PROXES = {
    "none": lambda: None,
    "Box": lambda: P.Box(-1, 1),
    "NonNegative": P.NonNegative,
    "Simplex": lambda: P.Simplex(2.0, axis=1),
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
# A natural residual above this, relative to the size of F's terms, refutes a success.
REFUTED_ABOVE = {np.float64: 1e-8, np.float32: 5e-5}


def field(z, M, B, q, xp=jnp):
    """Mz + q, plus the gradient of a convex function of Bz."""
    u = B @ z.ravel()
    return (M @ z.ravel() + (xp.tanh(u) + 0.1 * u**3) @ B + q).reshape(z.shape)


def random_operator(rng):
    """M is symmetric, skew or mixed, with a condition number up to 1e6, often singular."""

    def spectrum(size):
        values = np.logspace(0, -rng.choice([0, 2, 4, 6]), size)
        return values * (rng.random(size) > 1 / 3) if deficient else values

    deficient = rng.random() < 0.3
    U, V = (np.linalg.qr(rng.standard_normal((N, N)))[0] for _ in range(2))
    V = U if rng.random() < 0.5 else V
    S, K = U * spectrum(N) @ U.T, V[:, ::2] * spectrum(N // 2) @ V[:, 1::2].T
    M = [S, K - K.T, 10 ** rng.uniform(-2, 0) * S + K - K.T][rng.integers(3)]
    return M, rng.standard_normal((SIDE, N)) / SIDE * (rng.random() < 0.5)


def trial(name, dtype, count, seed=0):
    """How many of `count` problems were solved, failed, or wrongly called solved."""
    rng, prox = np.random.default_rng([seed, list(PROXES).index(name)]), PROXES[name]()
    project = jax.jit(lambda v: v if prox is None else prox(v, 1.0))
    problems = []
    for _ in range(count):
        (M, B), v = random_operator(rng), rng.standard_normal((SIDE, SIDE))
        step = 10 ** rng.uniform(0, 3) if name in ("Box", "NonNegative", "Simplex") else 1
        solution = np.asarray(project(v))  # so (v − solution)/step is a subgradient there
        q = -(field(solution, M, B, 0, np) + (v - solution) / step).ravel()
        problems.append(
            [
                x.astype(dtype)
                for x in (M, B, q, rng.choice([0, 1, 10]) * rng.standard_normal(v.shape))
            ]
        )
    solve = lambda M, B, q, z0: fx.solve(fx.Problem(field, prox, args=(M, B, q)), z0)
    solved = jax.jit(lambda *data: jax.lax.map(lambda x: solve(*x), data))(
        *map(np.stack, zip(*problems, strict=True))
    )

    counts = Counter()
    for data, z, status in zip(
        problems, np.float64(solved.value), np.asarray(solved.status), strict=True
    ):
        M, B, q, _ = map(np.float64, data)
        error = np.linalg.norm(z - project(z - field(z, M, B, q, np)))
        true = error <= REFUTED_ABOVE[dtype] * (1 + np.linalg.norm(q) + np.linalg.norm(z))
        counts[fx.Status(status).name if status or true else "FALSE SUCCESS"] += 1
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="problems for each prox and dtype")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for dtype in REFUTED_ABOVE:
        total = Counter()
        for name in PROXES:
            counts = trial(name, dtype, options.count, options.seed)
            print(f"{dtype.__name__} {name:16} {dict(counts)}", flush=True)
            total += counts
        share = total["SUCCESS"] / total.total()
        print(f"{share:.2%} of {total.total()} solved, {total['FALSE SUCCESS']} falsely\n")


if __name__ == "__main__":
    main()
