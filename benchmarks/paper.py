"""Rerun every experiment of the paper, with its methods and Newton's direction beside them."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import flexjax as fx
from flexjax._flat.flatten import flatten
from flexjax._kinds.games.matrix import as_game

from . import datasets

RECORDS_PER_CALL = 100
COLOURS = {
    "EG": "#7f7f7f", "EAG-C": "#bcbd22", "GRAAL": "#8c564b", "aGRAAL": "#e377c2",
    "EG-AA": "#17becf", "FISTA": "#9467bd", "AA-I": "#ff7f0e", "AA-II": "#1f77b4",
    "J-sym": "#2ca02c", "Newton": "#d62728",
}  # fmt: skip


class Panel(NamedTuple):
    title: str
    problem: fx.Problem
    memory: int
    tolerance: float
    max_steps: int
    stride: int = 1  # steps between measurements
    optimum: float | None = None  # to plot f − f* instead of the residual


def methods(panel):
    directions = {f"AA-{'I' * kind}": fx.Anderson(panel.memory, kind) for kind in (1, 2)}
    solvers = {"EG": fx.EG(), "GRAAL": fx.GRAAL(), "aGRAAL": fx.AdaptiveGRAAL(), "EG-AA": fx.EGAA()}
    if panel.optimum is not None:
        solvers["FISTA"] = fx.FISTA()
    families = {"Prox-FLEX": fx.ProxFLEX}
    if panel.problem.prox is None:
        solvers["EAG-C"], directions["J-sym"] = fx.EAG(), fx.JSymmetric()
        families = {"FLEX": fx.FLEX, "I-FLEX": fx.IFLEX}
    for family, method in families.items():
        solvers |= {f"{family} {name}": method(d) for name, d in directions.items()}
    # The default's direction, in the problem's own units and a form that can be stepped by hand.
    direction = fx.Newton()
    if as_game(flatten(panel.problem, None)[0]):
        direction = fx.Handover(fx.Pivoting(), direction, window=1)
    return solvers | {"Newton": fx.ProxFLEX(fx.Bounded(direction), backtracks=0)}


def measure(problem, z, optimum):
    if optimum is None:
        return fx.measures.natural_residual(problem, z, 0.5 / problem.lipschitz)
    return (
        jnp.logaddexp(0, z @ problem.F.K).sum() + problem.prox.weight * jnp.abs(z).sum() - optimum
    )


@eqx.filter_jit
def advance(solver, problem, state, error, tolerance, optimum, stride):
    """The next records of (evaluations, error). A finished run stands still."""

    def record(carry, _):
        def go(state):
            state = jax.lax.fori_loop(0, stride, lambda _, s: solver.step(problem, s), state)
            return state, measure(problem, state.z, optimum)

        state, error = jax.lax.cond(carry[1] > tolerance, go, lambda _: carry, carry[0])
        return (state, error), (state.f_evals + state.prox_evals, error)

    return jax.lax.scan(record, (state, error), length=RECORDS_PER_CALL)


def run(panel, name, solver):
    """Arrays of steps, evaluations and errors, up to the tolerance or the step limit."""
    stride, limit = (
        (1, min(panel.max_steps, 300)) if name == "Newton" else (panel.stride, panel.max_steps)
    )
    problem, *numbers = jax.device_put((panel.problem, panel.tolerance, panel.optimum))
    state = solver.init(problem)
    error = measure(problem, state.z, panel.optimum)
    records = [([1], [error])]
    with tqdm(total=limit, desc=f"{panel.title}: {name}", unit="step", leave=False) as bar:
        while (len(records) - 1) * RECORDS_PER_CALL * stride < limit and error > panel.tolerance:
            (state, error), record = advance(solver, problem, state, error, *numbers, stride)
            records.append(record)
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update(RECORDS_PER_CALL * stride)
    evaluations, errors = map(np.concatenate, zip(*records, strict=True))
    end = min(np.sum(errors > panel.tolerance), limit // stride) + 1
    return stride * np.arange(len(errors))[:end], evaluations[:end], errors[:end]


def minimax_panels(options):
    for n, limit, stride in [(20, 200_000, 1), (500, 10_000, 20)]:
        for omega in (0, 1e-4):
            problem = fx.gallery.quadratic_minimax(n, omega)
            yield Panel(f"minimax {n}, ω = {omega:g}", problem, 20, 1e-8, limit, stride)


def game_panels(options):
    yield Panel("game 250", fx.gallery.bilinear_game(250), 10, 1e-10, 100_000)
    yield Panel("game 500", fx.gallery.bilinear_game(500), 20, 1e-10, 30_000, 10)


def cournot_panels(options):
    for n in (10, 100):
        yield Panel(f"Cournot {n}", fx.gallery.cournot(n), 3, 1e-10, 2_000)


def logistic_panels(options):
    done = set()
    for wanted, memory, limit, stride in [("spambase", 6, 6_000, 1), ("a9a", 10, 1_000, 10)]:
        name, X, y = datasets.load(wanted, options.data)
        for factor in (1, 10, 100) if name not in done else ():
            problem = fx.gallery.sparse_logistic(X, y, factor / len(y))
            optimum = datasets.AUTHORS_OPTIMA.get(name, {}).get(factor)
            if optimum is None:
                optimum = datasets.objective(X, y, factor / len(y), fx.solve(problem).value)
            yield Panel(f"{name}, λ = {factor}/N", problem, memory, 1e-6, limit, stride, optimum)
        done.add(name)


class Figure(NamedTuple):
    panels: Callable
    columns: int
    x: str
    y: str


ALL_EVALUATIONS = "evaluations of F and the prox"
FIGURES = {
    "minimax": Figure(minimax_panels, 2, "evaluations of F", "‖F(z)‖"),
    "games": Figure(game_panels, 2, ALL_EVALUATIONS, "natural residual"),
    "cournot": Figure(cournot_panels, 2, ALL_EVALUATIONS, "natural residual"),
    "logistic": Figure(logistic_panels, 3, ALL_EVALUATIONS, "f − f*"),
}


def draw(figure, results, path):
    columns = min(figure.columns, len(results))
    rows = -(-len(results) // columns)
    size = 4.2 * columns + 1.8, 3.4 * rows
    canvas, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax, (panel, runs) in zip(axes.flat, results, strict=False):
        for name, (_, evaluations, errors) in runs.items():
            style = dict(
                color=COLOURS[name.split()[-1]], linestyle="--" if "I-FLEX" in name else "-"
            )
            ax.loglog(
                evaluations,
                np.maximum(errors, panel.tolerance / 10),
                label=name,
                linewidth=1.2,
                **style,
            )
        ax.set(title=panel.title, xlabel=figure.x, ylabel=figure.y)
        ax.set_ylim(panel.tolerance, 10 * errors[0])
        ax.grid(alpha=0.3)
    canvas.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right center")
    canvas.savefig(path, dpi=90)
    plt.close(canvas)


def table(results):
    """Steps to the tolerance, or the error that was left."""

    def cell(panel, steps, _, errors):
        reached = errors[-1] <= panel.tolerance
        return f"{steps[-1]:,}" if reached else f"{errors[-1]:.1e} at {steps[-1]:,}"

    rows = [
        ["steps", *(f"{p.title}, to {p.tolerance:g}" for p, _ in results)],
        ["---"] * (len(results) + 1),
    ]
    rows += [[name, *(cell(p, *runs[name]) for p, runs in results)] for name in results[0][1]]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--data", help="a folder with a9a and spambase.data")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument(
        "--quick", action="store_true", help="one panel a figure, one method, 100 steps"
    )
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)

    for name in options.only:
        figure, results = FIGURES[name], []
        for panel in figure.panels(options):
            solvers = methods(panel)
            if options.quick:
                panel = panel._replace(max_steps=100)
                solvers = {
                    k: v for k, v in solvers.items() if k.endswith("AA-II") and "I-" not in k
                }
            results.append((panel, {k: run(panel, k, solver) for k, solver in solvers.items()}))
            if options.quick:
                break
        draw(figure, results, options.out / f"{name}.png")
        (options.out / f"{name}.md").write_text(table(results), encoding="utf-8")
        print(table(results), flush=True)


if __name__ == "__main__":
    main()
