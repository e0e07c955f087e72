"""Directions for problems too large for a matrix: which should the default use?"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import flexjax as fx

from .timing import Row, Run, clock, compiled


def laplacian(u):
    padded = jnp.pad(u, 1)
    return 4 * u - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def obstacle(rng, side=128):
    """A membrane over bumps: symmetric, and ill-conditioned."""
    t = np.linspace(0, 1, side)
    floor = np.outer(np.sin(9 * t + rng.random()), np.sin(7 * t + rng.random())) / 4 - 0.1
    F = lambda u: laplacian(u) + 1 / side**2
    return fx.Problem(F, fx.prox.Box(floor), start=np.zeros((side, side)))


def denoising(rng, side=64):
    """Total variation as a saddle point: strongly monotone in the image alone."""
    image = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2))
    image += 0.1 * rng.standard_normal(image.shape)

    def f(x, y):
        edges = jnp.vdot(y[0], jnp.diff(x, axis=0)) + jnp.vdot(y[1].T, jnp.diff(x, axis=1))
        return jnp.sum((x - image) ** 2) / 2 + edges

    problem = fx.problems.minimax(f, None, fx.prox.Box(-0.1, 0.1))
    return fx.Problem(problem.F, problem.prox, start=(image, np.zeros((2, side - 1, side))))


def transport(rng, n=60):
    """A linear program, through its multipliers: pure rotation."""
    cost, supply, demand = rng.random((n, n)), *(n * rng.dirichlet(np.full(n, 5), 2))
    problem = fx.Problem(lambda plan: cost + 0 * plan, fx.prox.NonNegative())
    margins = lambda plan: (plan.sum(1) - supply, plan.sum(0) - demand)
    return fx.problems.constrained(problem, np.zeros((n, n)), eq=margins)


def lasso(rng, m=200, n=3000):
    """Far more features than examples, so F is singular."""
    X = rng.standard_normal((m, n)) / np.sqrt(m)
    y = X[:, :20] @ rng.standard_normal(20) + 0.05 * rng.standard_normal(m)
    return fx.Problem(lambda z: (X @ z - y) @ X, fx.prox.L1(0.05), start=np.zeros(n))


def complementarity(rng, n=5000):
    """Sparse, with mostly rotation and a little curvature."""
    K, S = (scipy.sparse.random(n, n, 3 / n, random_state=rng) for _ in range(2))
    M = K - K.T + 0.01 * S @ S.T + 1e-2 * scipy.sparse.eye(n)
    return fx.problems.affine(M, rng.standard_normal(n), fx.prox.NonNegative())


def sparse_game(rng, n=2500):
    draw = dict(random_state=rng, data_rvs=rng.standard_normal)
    return fx.problems.matrix_game(scipy.sparse.random(n, n, 0.01, **draw))


def chain_for(q):
    """A cheap, well-conditioned F: a cubic, with a rotation between neighbours."""
    F = lambda z: z + 0.1 * z**3 + jnp.roll(z, 1) - jnp.roll(z, -1) + q
    return fx.Problem(F, fx.prox.Box(-1, 1), start=jnp.zeros_like(q))


def chain(rng, n=20_000):
    return chain_for(rng.standard_normal(n))


PROBLEMS = chain, obstacle, lasso, complementarity, denoising, transport, sparse_game
RESIDUAL = 1e-6
# Each may take about 40,000 evaluations of F.
DIRECTIONS = {
    "Anderson": (fx.ProxFLEX(fx.Anderson(20)), 10_000),
    "Halpern": (fx.ProxFLEX(fx.Halpern(), backtracks=0), 600),
}


def matrix_free(options):
    """The error is the residual."""

    def run(name, problem):
        solver, steps = DIRECTIONS[name]
        solve = lambda z0: fx.solve(problem, z0, solver, max_steps=steps, atol=RESIDUAL)
        program, compile_seconds = compiled(solve, problem.start)
        solution, seconds = clock(program, problem.start)
        return Run(name, seconds, solution.residual, compile_seconds, not solution.success)

    for build in PROBLEMS:
        problem = build(np.random.default_rng(0))
        size = sum(map(np.size, jax.tree.leaves(problem.start)))
        runs = (run(name, problem) for name in DIRECTIONS)
        yield Row(f"{build.__name__}, {size:,} unknowns", *runs, RESIDUAL)
