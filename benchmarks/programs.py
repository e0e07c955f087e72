"""Public quadratic and linear programs, beside PIQP and HiGHS.

`python -m benchmarks.programs FOLDER` solves every program in each subfolder. A subfolder whose
name holds "infeasible" is expected to be so. The manual's page on benchmarks gives the formats.
"""

import argparse
import collections
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp

import flexjax as fx

from .timing import clock, geometric_mean

SOLVED = {"float64": 1e-6, "float32": 1e-2}
FALSE = {"float64": 1e-5, "float32": 1e-2}


class Program(NamedTuple):
    """Min ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u and lb ≤ x ≤ ub."""

    P: sp.csr_array
    q: np.ndarray
    r: float
    A: sp.csr_array
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    objective: float | None = None

    def value(self, x):
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def error(self, x):
        """In the objective or in any row, whichever is relatively worse."""
        rows = self.A @ x
        broken = np.abs(rows - np.clip(rows, self.l, self.u)) / (1 + abs(self.A) @ np.abs(x))
        # An optimum near zero is a difference of the objective's terms.
        scale = max(abs(self.objective), abs(self.r), 1)
        return max(abs(self.value(x) - self.objective) / scale, broken.max(initial=0))


def read(path):
    if path.suffix == ".npz":
        d = np.load(path)
        P, A = (
            sp.csr_array((d[f"{m}_data"], d[f"{m}_indices"], d[f"{m}_indptr"]), d[f"{m}_shape"])
            for m in "PA"
        )
        known = float(d["objective"]) if "objective" in d else None
        return Program(P, d["q"], float(d["r"]), A, d["l"], d["u"], d["lb"], d["ub"], known)
    if path.suffix == ".mat":  # Its last rows are the bounds on x, and 1e20 stands for none.
        d = scipy.io.loadmat(path)
        l, u = (d[k].ravel().astype(float) for k in "lu")
        l, u = (np.where(np.abs(x) > 9e19, np.copysign(np.inf, x), x) for x in (l, u))
        P, A, n = sp.csr_array(d["P"], dtype=float), sp.csr_array(d["A"], dtype=float), d["q"].size
        q, r = d["q"].ravel().astype(float), float(d["r"].item())
        return Program(P, q, r, A[:-n], l[:-n], u[:-n], l[-n:], u[-n:])
    highs = quiet_highs()
    highs.readModel(str(path))
    lp = highs.getLp()
    if lp.num_col_ == 0:
        raise ValueError(f"{path} is no program in .npz, .mat or uncompressed MPS form.")
    matrix, n = lp.a_matrix_, lp.num_col_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, n)).tocsr()
    bounds = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return Program(sp.csr_array((n, n)), np.array(lp.col_cost_), lp.offset_, A, *bounds)


def quiet_highs(**settings):
    import highspy

    highs = highspy.Highs()
    for option in (dict(output_flag=False) | settings).items():
        if highs.setOptionValue(*option) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refuses {option}. Install the `benchmarks` extra.")
    return highs


def pass_to_highs(highs, costs, lb, ub, l, u, starts, rows, values):
    """An LP by columns. This form of the call reads NumPy's arrays without converting them."""
    sizes, is_integer = (len(costs), len(l), len(values)), np.zeros(len(costs), np.int32)
    highs.passModel(*sizes, 1, 1, 0.0, costs, lb, ub, l, u, starts, rows, values, is_integer)


def by_highs(p):
    A, highs = p.A.tocsc(), quiet_highs()
    pass_to_highs(highs, p.q, p.lb, p.ub, p.l, p.u, A.indptr, A.indices, A.data)
    highs.run()
    status = {"kOptimal": "SUCCESS", "kInfeasible": "INFEASIBLE"}.get(highs.getModelStatus().name)
    return np.array(highs.getSolution().col_value), status


def by_piqp(p):
    import piqp

    solver, is_equation = piqp.SparseSolver(), p.l == p.u
    P, E, G = (sp.csc_matrix(x) for x in (p.P, p.A[is_equation], p.A[~is_equation]))
    solver.setup(P, p.q, E, p.u[is_equation], G, p.l[~is_equation], p.u[~is_equation], p.lb, p.ub)
    names = {piqp.PIQP_SOLVED: "SUCCESS", piqp.PIQP_PRIMAL_INFEASIBLE: "INFEASIBLE"}
    status = names.get(solver.solve())
    return solver.result.x, status


def timed(peer, p):
    answer, seconds = clock(peer, p, budget=0.1)
    return *answer, seconds, float("nan")


def by_flexjax(p, dtype, max_steps):
    P, q, A, box = p.P.astype(dtype), p.q.astype(dtype), p.A.astype(dtype), fx.prox.Box(p.lb, p.ub)
    problem, times = fx.problems.quadratic_program(P, q, A, p.l, p.u, box), []
    for _ in range(2):  # The first call also plans the factor, and compiles.
        start = time.perf_counter()
        solution = jax.block_until_ready(fx.solve(problem, max_steps=max_steps))
        times.append(time.perf_counter() - start)
    status = fx.Status(int(solution.status)).name
    jax.clear_caches()
    return np.asarray(solution.value.z, float), status, times[1], times[0] - times[1]


def outcome(p, x, status, dtype, is_infeasible):
    if status == "INFEASIBLE" and is_infeasible:
        return "solved"
    if status in ("INFEASIBLE", "UNBOUNDED") or (status == "SUCCESS" and is_infeasible):
        return "false"
    if status != "SUCCESS":
        return "failed"
    error = p.error(x)
    return "solved" if error <= SOLVED[dtype] else "rough" if error <= FALSE[dtype] else "false"


def report(folder, options):
    results, is_infeasible = collections.defaultdict(list), "infeasible" in folder.name
    paths = sorted(path for path in folder.iterdir() if path.is_file())
    for path in paths[options.first :: options.every]:
        p = read(path)
        runs = {("PIQP", "float64"): timed(by_piqp, p)}
        if p.P.count_nonzero() == 0:
            runs["HiGHS", "float64"] = timed(by_highs, p)
        if p.objective is None and not is_infeasible:
            answers = [x for x, status, *_ in runs.values() if status == "SUCCESS"]
            if not answers:
                print(f"{path.stem}: left out, since no peer gives its optimum")
                continue
            p = p._replace(objective=p.value(answers[-1]))
        runs |= {("flexjax", d): by_flexjax(p, d, options.max_steps) for d in options.dtypes}
        for (name, dtype), (x, status, *seconds) in runs.items():
            results[name, dtype].append((outcome(p, x, status, dtype, is_infeasible), *seconds))
            if name == "flexjax":
                verdict = results[name, dtype][-1][0]
                print(f"{path.stem}, {dtype}: {status}, {verdict}, {seconds[0]:.3f} s", flush=True)
    for (name, dtype), rows in results.items():
        outcomes, seconds, compile_seconds = zip(*rows, strict=True)
        compiles = f"compile {np.median(compile_seconds):.0f} s" if name == "flexjax" else ""
        print(
            f"| {folder.name} | {name}, {dtype} | {outcomes.count('solved')} of {len(rows)} | "
            f"{outcomes.count('false')} false | {geometric_mean(seconds) * 1e3:.0f} ms | "
            f"{compiles} |"
        )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--dtypes", nargs="+", choices=SOLVED, default=list(SOLVED))
    parser.add_argument("--every", type=int, default=1, help="take only every so many programs")
    parser.add_argument("--first", type=int, default=0, help="the place of the first one to take")
    parser.add_argument("--max-steps", type=int)
    options = parser.parse_args(arguments)
    folders = sorted(path for path in options.folder.iterdir() if path.is_dir())
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("ignore", fx.ConvergenceWarning)
        for folder in folders or [options.folder]:
            report(folder, options)


if __name__ == "__main__":
    main()
