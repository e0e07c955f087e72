"""Layers with their gradients: a ReLU equilibrium beside JAXopt, and QPs beside qpax and Moreau."""

import importlib.util
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .timing import Row, jitted_over_seeds


def with_gradient(layer, argument=0):
    def loss(*data):
        return jnp.sum((z := layer(*data)) ** 2), z

    return jax.grad(loss, argument, has_aux=True)


def our_layer(M, X):
    solve = lambda x: fx.solve(fx.problems.affine(M, -x, fx.prox.NonNegative())).value
    return jax.vmap(solve)(X)


def jaxopt_layer(M, X, tolerance):
    """Peaceman–Rachford, as in the monotone networks of Winston and Kolter (2020)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def reflect_twice(u, inverse, X):
        return 2 * (jnp.abs(u) + X) @ inverse.T - jnp.abs(u)

    backward = partial(jaxopt.linear_solve.solve_normal_cg, tol=1e-5, maxiter=500)
    options = dict(maxiter=500, tol=tolerance * X.size**0.5, implicit_diff_solve=backward)
    inverse = jnp.linalg.inv(jnp.eye(len(M), dtype=M.dtype) + M)
    return jax.nn.relu(
        jaxopt.FixedPointIteration(reflect_twice, **options).run(0 * X, inverse, X)[0]
    )


def equilibrium(options):
    """In float32. JAXopt gets the loosest tolerance that brings it within twice our residual."""

    def residual(result, M, X):
        z, M, X = (np.asarray(x, float) for x in (result[1], M, X))
        return np.abs(np.minimum(z, z @ M.T - X)).max()

    for n in (64, 256, 512):
        instances = []
        for rng in map(np.random.default_rng, options.seeds):
            R, S = rng.standard_normal((2, n, n)) / n**0.5
            M = 0.1 * np.eye(n) + R @ R.T + S - S.T
            instances.append((np.float32(M), np.float32(rng.standard_normal((128, n)))))
        mine = jitted_over_seeds("flexjax", with_gradient(our_layer), instances, residual)
        for tolerance in (1e-5, 3e-6, 1e-6):
            layer = with_gradient(partial(jaxopt_layer, tolerance=tolerance))
            if (
                peer := jitted_over_seeds("JAXopt", layer, instances, residual)
            ).error < 2 * mine.error:
                break
        yield Row(f"a layer of {n} on 128 inputs, with gradient", mine, peer)


def our_program(P, q, E, e, G, h):
    lower, upper = jnp.r_[e, jnp.full_like(h, -jnp.inf)], jnp.r_[e, h]
    return fx.solve(fx.problems.quadratic_program(P, q, jnp.r_[E, G], lower, upper)).value.z


def moreau_for(n, equations, inequalities):
    import moreau
    from moreau.jax import Solver

    rows = equations + inequalities
    solver = Solver(
        n=n,
        m=rows,
        P_row_offsets=n * np.arange(n + 1),
        P_col_indices=np.tile(np.arange(n), n),
        A_row_offsets=n * np.arange(rows + 1),
        A_col_indices=np.tile(np.arange(n), rows),
        cones=moreau.Cones(num_zero_cones=equations, num_nonneg_cones=inequalities),
    )
    return lambda P, q, E, e, G, h: solver.solve(P.ravel(), jnp.r_[E, G].ravel(), q, jnp.r_[e, h]).x


def planted_programs(rng, count, n, equations):
    """The data, and the solutions that they are built around. Half of the inequalities bind."""
    R, G, E = (rng.standard_normal((count, rows, n)) for rows in (n, n, equations))
    P, z = R @ R.mT / n + 0.1 * np.eye(n), rng.standard_normal((count, n))
    binds, times = np.arange(n) < n // 2, lambda A, x: np.einsum("bij,bj->bi", A, x)
    prices, slacks = rng.uniform(0.1, 1, (2, count, n)) * [[binds], [~binds]]
    q = -times(P, z) - times(G.mT, prices) - times(E.mT, rng.standard_normal((count, equations)))
    return (P, q, E, times(E, z), G, times(G, z) + slacks), z


def programs(options):
    import qpax

    by_qpax = partial(qpax.solve_qp_primal, solver_tol=1e-8, target_kappa=1e-8)
    for count, n, equations in ((1024, 10, 2), (64, 50, 10)):
        run = partial(timed, *planted_programs(np.random.default_rng(0), count, n, equations))
        work = f"{count:,} QPs of {n} with {n + equations} rows, with gradient"
        mine = run("flexjax", our_program)
        yield Row(work, mine, run("qpax", by_qpax))
        if importlib.util.find_spec("moreau"):
            yield Row(work, mine, run("Moreau", moreau_for(n, equations, n)))


def timed(data, z, name, solve):
    error = lambda result, *_: np.abs(result[1] - z).max()
    return jitted_over_seeds(name, with_gradient(jax.vmap(solve), 1), [data], error)
