"""The paper's smooth problems: its methods beside its baselines, and ours beside other libraries.

Each solver gets the loosest setting, from a ladder, at which it reaches the accuracy.
"""

import time
import warnings

import jax
import numpy as np
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import flexjax as fx

from . import datasets, numpy_flex
from .timing import Row, Run, clock, compiled, jitted_over_seeds, loosest

PATIENCE = 20  # seconds, after which a peer is said to stall
RESIDUAL = 1e-8


def baselines(options):
    """FLEX and Prox-FLEX with Anderson II, as the paper runs them."""
    peers = {"EG": fx.EG(), "GRAAL": fx.GRAAL(), "aGRAAL": fx.AdaptiveGRAAL(), "EG-AA": fx.EGAA()}
    for work, problem, ours in [
        ("FLEX, minimax 20", fx.gallery.quadratic_minimax(20, 1e-4), fx.FLEX(fx.Anderson(20))),
        ("Prox-FLEX, Cournot 10", fx.gallery.cournot(10), fx.ProxFLEX(fx.Anderson(3))),
    ]:
        mine = to_residual("flexjax", problem, ours)
        for name, peer in peers.items():
            yield Row(work, mine, to_residual(name, problem, peer), RESIDUAL)


def to_residual(name, problem, solver):
    """The error is the natural residual of the answer, not what the solver reports."""
    solve = lambda problem: fx.solve(problem, None, solver, atol=RESIDUAL, max_steps=200_000)
    program, compile_seconds = compiled(solve, problem := jax.device_put(problem))
    solution, seconds = clock(program, problem)
    z, F = (np.hstack(x) for x in (solution.value, problem.F(solution.value)))
    error = np.linalg.norm(F if problem.prox is None else z - problem.prox(z - F, 1.0))
    return Run(name, seconds, error, compile_seconds, not solution.success)


def minimax(options):
    import optimistix as optx

    problems = [(fx.gallery.quadratic_minimax(500, seed=42 + s),) for s in options.seeds]
    error = lambda z, problem: np.linalg.norm(np.concatenate(problem.F(z)))
    mine = jitted_over_seeds("flexjax", lambda p: fx.solve(p, atol=RESIDUAL).value, problems, error)

    def newton(problem):
        solver = optx.Newton(rtol=0.0, atol=RESIDUAL, cauchy_termination=False)
        options = dict(max_steps=steps, throw=False)
        return optx.root_find(lambda z, F: F(z), solver, problem.start, problem.F, **options).value

    steps = 256
    peer = jitted_over_seeds("optimistix.Newton", newton, problems, error)
    yield Row("minimax 500 to ‖F‖ ≤ 1e-8", mine, peer, RESIDUAL)


def by_flexjax(name, problem, solver, error, accuracy, max_steps=None):
    problem = jax.device_put(problem)
    solve = lambda problem, atol: fx.solve(problem, None, solver, atol=atol, max_steps=max_steps)
    program, compile_seconds = compiled(solve, problem, 1.0)
    for atol in np.logspace(-2, -8, 13).tolist():
        solution, seconds = clock(program, problem, atol)
        if error(solution.value) <= accuracy or not solution.success:
            break
    return Run(name, seconds, error(solution.value), compile_seconds, not solution.success)


def by_scikit_learn(solver, X, y, weight, error, accuracy):
    """`newton-cholesky` has no L1 penalty, but where that is tiny it is accurate without one."""
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csr_matrix((X.data, X.indices.astype("i"), X.indptr.astype("i")), X.shape)
    penalty = dict(C=1 / weight, l1_ratio=1) if solver == "liblinear" else dict(C=np.inf)

    def ladder():
        for tol in np.logspace(-3, -10, 8):
            options = dict(solver=solver, fit_intercept=False, tol=tol, random_state=0)
            model = LogisticRegression(**penalty, **options)
            z, seconds = clock(lambda model=model: model.fit(X, y).coef_[0])
            # liblinear soon stops gaining, so a tighter tolerance only costs more time.
            is_slow = seconds > PATIENCE / 20
            yield Run(solver, seconds, error(z), gave_up=is_slow or solver == "liblinear")
            if is_slow:
                return

    return loosest(ladder(), accuracy)


def by_iterating(name, path, error, accuracy):
    """Only the steps are timed, not the checks of the objective between them."""
    seconds = 0.0
    next(path)  # The warm-up is a gift to the peer.
    while seconds < PATIENCE:
        start = time.perf_counter()
        z = jax.block_until_ready(next(path))
        seconds += time.perf_counter() - start
        if error(z) <= accuracy:
            break
    return Run(name, seconds, error(z), gave_up=seconds >= PATIENCE)


def numpy_parts(X, y, weight):
    K = scipy.sparse.diags(-y) @ X
    K_T = K.T.tocsr() if scipy.sparse.issparse(K) else K.T
    shrink = lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step * weight, 0)
    return lambda z: K_T @ expit(K @ z), shrink


def fista_path(F, prox, z, lipschitz, stride=50):
    """In NumPy with sparse products, and with the restarts of O'Donoghue and Candès (2015)."""
    y, t = z, 1.0
    while True:
        for _ in range(stride):
            new, next_t = (
                prox(y - F(y) / lipschitz, 1 / lipschitz),
                (1 + np.sqrt(1 + 4 * t * t)) / 2,
            )
            if (y - new) @ (new - z) > 0:
                t = next_t = 1.0
            z, y, t = new, new + (t - 1) / next_t * (new - z), next_t
        yield z


def logistic(options):
    warnings.simplefilter("ignore")
    for wanted, factor, accuracy in [("spambase", 1, 1e-6), ("a9a", 100, 1e-3)]:
        name, X, y = datasets.load(wanted, options.data)
        weight = factor / len(y)
        problem = fx.gallery.sparse_logistic(X, y, weight)
        f = lambda z, data=(X, y, weight): datasets.objective(*data, z)
        default = fx.solve(problem)
        least = min(f(default.value), datasets.AUTHORS_OPTIMA.get(name, {}).get(factor, np.inf))
        status = fx.Status(int(default.status)).name
        print(f"{name} at the default tolerance: {status}, f = {f(default.value):.10f}")
        error = lambda z, f=f, least=least: f(z) - least

        work = f"{name}, λ = {factor}/N, to f − f* ≤ {accuracy:g}"
        mine = by_flexjax("flexjax", problem, None, error, accuracy)
        parts = *numpy_parts(X, y, weight), problem.start, problem.lipschitz
        if wanted == "spambase":
            peer = by_iterating("NumPy Prox-FLEX", numpy_flex.iterates(*parts, 6), error, accuracy)
            named = by_flexjax("flexjax", problem, fx.ProxFLEX(fx.Anderson(6)), error, accuracy)
            yield Row(f"{work}, with Anderson", named, peer, accuracy)
        else:
            peer = by_iterating("NumPy FISTA", fista_path(*parts), error, accuracy)
        yield Row(work, mine, peer, accuracy)
        for solver in ("liblinear", "newton-cholesky") if factor == 1 else ("liblinear",):
            yield Row(work, mine, by_scikit_learn(solver, X, y, weight, error, accuracy), accuracy)
