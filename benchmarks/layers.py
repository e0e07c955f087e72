"""Layers with their gradients: a ReLU equilibrium beside JAXopt, and QPs beside qpax and Moreau."""

import importlib.util
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .timing import Row, fastest, jitted_over_seeds, loosest

LAYER_ACCURACY, PROGRAM_ACCURACY = 1e-4, 1e-6


def with_gradient(layer, argument=0):
    def loss(*data):
        return jnp.sum((z := layer(*data)) ** 2), z

    return jax.grad(loss, argument, has_aux=True)


def our_layer(M, X):
    solve = lambda x: fx.solve(fx.problems.affine(M, -x, fx.prox.NonNegative())).value
    return jax.vmap(solve)(X)


def jaxopt_layer(M, X, tolerance, backward, step=1.0):
    """Peaceman–Rachford, as in the monotone networks of Winston and Kolter (2020)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def reflect_twice(u, inverse, X):
        return 2 * (jnp.abs(u) + step * X) @ inverse.T - jnp.abs(u)

    backward = partial(getattr(jaxopt.linear_solve, backward), tol=tolerance, maxiter=500)
    options = dict(maxiter=500, tol=tolerance * X.size**0.5, implicit_diff_solve=backward)
    inverse = jnp.linalg.inv(jnp.eye(len(M), dtype=M.dtype) + step * M)
    return jax.nn.relu(
        jaxopt.FixedPointIteration(reflect_twice, **options).run(0 * X, inverse, X)[0]
    )


def layer_errors(result, M, X):
    """For each input, its distance to the solution, or the whole gradient's relative error."""
    slope, z, M, X = (np.asarray(x, float) for x in (*result, M, X))
    distances, truth = [], np.zeros_like(M)
    for found, x in zip(z, X, strict=True):
        # On the units that are on, the layer is a linear system.
        on, exact, adjoint = found > 0, np.zeros_like(x), np.zeros_like(x)
        exact[on] = np.linalg.solve(M[on][:, on], x[on])
        adjoint[on] = np.linalg.solve(M[on][:, on].T, 2 * exact[on])
        truth -= np.outer(adjoint, exact)
        distances.append(max(np.abs(found - exact).max(), (x - M @ exact).max()))
    return np.maximum(distances, np.linalg.norm(slope - truth) / np.linalg.norm(truth))


def equilibrium(options):
    """In float32. JAXopt gets its fastest settings, at the loosest tolerance that will do."""

    def by_jaxopt(backward, step, instances):
        layers = (
            partial(jaxopt_layer, tolerance=x, backward=backward, step=step)
            for x in (3e-5, 1e-5, 1e-6)
        )
        run = lambda x: jitted_over_seeds("JAXopt", with_gradient(x), instances, layer_errors)
        return loosest(map(run, layers), LAYER_ACCURACY)

    for n in (64, 256, 512):
        instances = []
        for rng in map(np.random.default_rng, options.seeds):
            R, S = rng.standard_normal((2, n, n)) / n**0.5
            M = 0.1 * np.eye(n) + R @ R.T + S - S.T
            instances.append((np.float32(M), np.float32(rng.standard_normal((128, n)))))
        mine = jitted_over_seeds("flexjax", with_gradient(our_layer), instances, layer_errors)
        solvers = "solve_normal_cg", "solve_bicgstab", "solve_gmres"
        peer = fastest(
            [by_jaxopt(x, step, instances) for x in solvers for step in (0.7, 1)], LAYER_ACCURACY
        )
        yield Row(f"a layer of {n} on 128 inputs, with gradient", mine, peer, LAYER_ACCURACY)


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

    def by_qpax(run, backend):
        options = (dict(solver_tol=x, target_kappa=x, backend=backend) for x in (1e-7, 1e-8, 1e-9))
        runs = (run("qpax", partial(qpax.solve_qp_primal, **x)) for x in options)
        return loosest(runs, PROGRAM_ACCURACY)

    for count, n, equations in ((1024, 10, 2), (64, 50, 10)):
        run = partial(timed, *planted_programs(np.random.default_rng(0), count, n, equations))
        work = f"{count:,} QPs of {n} with {n + equations} rows, with gradient"
        mine = run("flexjax", our_program)
        peer = fastest([by_qpax(run, backend) for backend in "ei"], PROGRAM_ACCURACY)
        yield Row(work, mine, peer, PROGRAM_ACCURACY)
        if importlib.util.find_spec("moreau"):
            yield Row(work, mine, run("Moreau", moreau_for(n, equations, n)), PROGRAM_ACCURACY)


def planted_gradients(data, z):
    """Of ‖z‖² in q, from the KKT system of the rows that bind."""
    P, _, E, _, G, _ = data
    A = np.concatenate([E, G[:, : z.shape[1] // 2]], 1)
    K = np.block([[P, A.mT], [A, 0 * A @ A.mT]])
    return -np.linalg.solve(K, np.c_[2 * z, 0 * A[..., 0]][..., None])[:, : z.shape[1], 0]


def timed(data, z, name, solve):
    """A gradient may be a hundred times further off than a value, beside its largest entry."""
    truth = planted_gradients(data, z)

    def error(result, *_):
        of_gradient = np.abs(result[0] - truth).max(1) / np.abs(truth).max(1)
        return np.maximum(np.abs(result[1] - z).max(1), of_gradient / 100)

    return jitted_over_seeds(name, with_gradient(jax.vmap(solve), 1), [data], error)
