"""Large constrained problems with known answers: `python -m benchmarks.structured`.

Each function returns a problem, and a function that measures an answer without flexjax.
"""

import argparse
import time
import timeit
from functools import partial

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

import flexjax as fx
from flexjax._flat import sparsity
from flexjax._linalg.elimination import plan_elimination

from .programs import Program, by_highs
from .timing import clock, compiled


def transport(side=150):
    """The relative error of the cost, beside HiGHS."""
    rng = np.random.default_rng(0)
    costs, amounts = rng.random(side**2), rng.dirichlet(np.ones(side), 2).ravel()
    ones, identity = np.ones((1, side)), sp.eye_array(side)
    A = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)])
    best = linprog(costs, A_eq=A, b_eq=amounts).fun
    problem = fx.problems.quadratic_program(None, costs, A, amounts, amounts, fx.prox.NonNegative())
    return problem, lambda value: abs(costs @ value.z / best - 1)


def above_obstacle(M, q, obstacle):
    """The relative distance to what policy iteration finds, which is exact for such a matrix."""
    M, z = sp.csr_array(M), obstacle
    for _ in range(len(q)):
        is_free = 1.0 * (M @ z + q < z - obstacle)
        system = sp.diags_array(is_free) @ M + sp.diags_array(1 - is_free)
        z, last = spsolve(system.tocsc(), np.where(is_free, -q, obstacle)), z
        if np.abs(z - last).max() < 1e-13 * np.abs(z).max():
            break
    problem = fx.problems.affine(M, q, fx.prox.Box(obstacle))
    return problem, lambda value: np.abs(value - z).max() / np.abs(z).max()


def second_difference(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def american_put(n=1000):
    """One implicit step of a quarter of a year, in the logarithm of the price."""
    x, h = np.linspace(-2, 2, n, retstep=True)
    drift = sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(n, n)) / (2 * h)
    generator = 0.045 * second_difference(n) / h**2 - 0.005 * drift + 0.05 * sp.eye_array(n)
    payoff = np.maximum(100 - 100 * np.exp(x), 0)
    return above_obstacle(sp.eye_array(n) + 0.25 * generator, -payoff, payoff)


def obstacle(side=100):
    x = np.linspace(-1, 1, side)
    bump = 0.3 - (x[:, None] ** 2 + x**2).ravel()
    return above_obstacle(sp.kronsum(*[second_difference(side)] * 2), np.zeros(side**2), bump)


def traffic(side=10, origins=8, tolls=0):
    """The share of all travel time that drivers could save on their quickest routes."""
    rng, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    pairs = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    tails, heads = (np.concatenate([p[k].ravel() for p in pairs]) for k in (0, 1))
    tails, heads, links = np.r_[tails, heads], np.r_[heads, tails], np.arange(2 * len(tails))
    incidence = sp.coo_array(
        (np.repeat([1.0, -1], len(links)), (np.r_[heads, tails], np.r_[links, links]))
    )
    free_time, capacity = rng.uniform(1, 3, len(links)), rng.uniform(500, 1500, len(links))
    sources, trips = (
        rng.choice(side**2, origins, replace=False),
        rng.uniform(0, 60, (side**2, origins)),
    )
    demand = trips.copy()
    demand[sources, np.arange(origins)] -= trips.sum(0)
    delay = lambda flows: free_time * (1 + 0.15 * (flows.sum(1) / capacity) ** 4)
    routes = fx.Problem(
        lambda flows: (delay(flows) + tolls)[:, None] + 0 * flows, fx.prox.NonNegative()
    )
    with jax.ensure_compile_time_eval():
        arriving = BCOO.from_scipy_sparse(incidence)
    start = np.zeros((len(links), origins))
    problem = fx.problems.constrained(routes, start, eq=lambda flows: arriving @ flows - demand)

    def error(value):
        flows = np.asarray(value.z, float)
        quickest = dijkstra(sp.csr_array((delay(flows), (tails, heads))), indices=sources)
        lost = np.abs(incidence @ flows - demand).max() / trips.max()
        return max(abs(1 - np.sum(quickest.T * trips) / (delay(flows) @ flows.sum(1))), lost)

    return problem, error


def leduc():
    problem = fx.interop.from_openspiel("leduc_poker")
    return problem, lambda value: abs(fx.measures.game_value(problem, value) + 0.085606424078)


def leduc_by_highs():
    """Max fᵀv subject to Fᵀv ≤ Aᵀx and Ex = e."""
    game = leduc()[0].F
    A, E, F = (
        sp.csr_array((m.data, tuple(m.indices.T)), m.shape) for m in (game.A, game.E, game.F)
    )
    rows = sp.block_array([[-A.T, F.T], [E, None]]).tocsr()
    (m, n), free = A.shape, np.full(F.shape[0], np.inf)
    bounds = np.r_[np.full(n, -np.inf), game.e], np.r_[np.zeros(n), game.e]
    box = np.r_[np.zeros(m), -free], np.r_[np.full(m, np.inf), free]
    return clock(by_highs, Program(None, np.r_[np.zeros(m), -game.f], 0, rows, *bounds, *box))[1]


CASES = {case.__name__: case for case in (leduc, transport, traffic, american_put, obstacle)}


def megabytes(program):
    """Of the solve's own arrays, of the last plan and its factor, and of a dense factor."""
    plan = list(sparsity._plans.values())[-1].plan
    sizes = {
        "work": program.compiled.memory_analysis().temp_size_in_bytes,
        "plan": sum(x.nbytes for x in jax.tree.leaves(plan)),
        "factor": 8 * len(plan.factor),
        "dense": 8 * len(plan.diagonal) ** 2,
    }
    return ", ".join(f"{name} {size / 1e6:.3g}" for name, size in sizes.items())


def compiled_solve(problem):
    """The solve, as a function of the problem's floats. A sparse matrix's indices are constants."""
    floats, rest = eqx.partition(problem, eqx.is_inexact_array)
    solve = eqx.filter_jit(lambda floats: fx.solve(eqx.combine(floats, rest)))
    start = time.perf_counter()
    return solve.lower(floats).compile(), floats, time.perf_counter() - start


def report(name):
    problem, error = CASES[name]()
    program, floats, compile_seconds = compiled_solve(problem)
    solution, seconds = clock(program, floats)
    print(
        f"| {name} | {fx.Status(int(solution.status)).name} | {solution.steps} steps | "
        f"{seconds:.3g} s | compile {compile_seconds:.0f} s | "
        f"error {error(jax.device_get(solution.value)):.0e} | MB: {megabytes(program)} |",
        flush=True,
    )
    if name == "leduc":
        print(f"HiGHS takes {leduc_by_highs():.3g} s.")


def report_tolls():
    """A network the size of Sioux Falls. The gradient is of the squared flows on its 80 links."""

    def congestion(tolls):
        solution = fx.solve(traffic(5, 24, tolls)[0])
        return (solution.value.z.sum(1) ** 2).sum(), solution.success

    tolls, change = np.zeros(80), np.random.default_rng(0).standard_normal(80)
    program, compile_seconds = compiled(jax.value_and_grad(congestion, has_aux=True), tolls)
    ((_, success), slope), seconds = clock(program, tolls)
    above, below = (program(tolls + step * change)[0][0] for step in (1e-5, -1e-5))
    error = abs((above - below) / 2e-5 / (slope @ change) - 1)
    print(f"Tolls: success {success}, {seconds:.3g} s, compile {compile_seconds:.0f} s, ", end="")
    print(f"and {error:.0e} from a difference.")


def report_compile_times():
    rng = np.random.default_rng(0)
    band = sp.diags_array(list(rng.random((3, 2000))), offsets=[0, 1, 40], shape=(2000, 3000))
    for P, A in ((np.eye(10), rng.random((12, 10))), (sp.eye_array(3000), band)):
        problem = fx.problems.quadratic_program(P, rng.standard_normal(A.shape[1]), A, -1, 1)
        print(
            f"A program of {A.shape[1]:,} unknowns compiles in {compiled_solve(problem)[2]:.1f} s."
        )


def report_planning_times():
    seconds = []
    for size in (10_000, 100_000):
        band = sp.diags_array([1.0] * 13, offsets=range(-6, 7), shape=(size, size), format="coo")
        plan = partial(plan_elimination, *band.coords, size)
        seconds.append(min(timeit.repeat(plan, number=1, repeat=3)))
        print(f"A band of half-width 6 and {size:,} unknowns is planned in {seconds[-1]:.2f} s.")
    print(f"The ratio is {seconds[1] / seconds[0]:.1f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    others = {
        "tolls": report_tolls,
        "compile": report_compile_times,
        "planning": report_planning_times,
    }
    parts = [*CASES, *others]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().only:
        others[name]() if name in others else report(name)


if __name__ == "__main__":
    main()
