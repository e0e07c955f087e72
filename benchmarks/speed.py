"""Time flexjax against its peers. Prints a table, and writes it with a chart."""

import argparse
import math
import os
import platform
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from . import (
    games,
    general_sum,
    gradients,
    images,
    large,
    layers,
    markets,
    modelled,
    networks,
    scaling,
    smooth,
    steps,
)

SUITES = {
    suite.__name__: suite
    for suite in (
        games.batches, games.single, general_sum.general_sum, layers.equilibrium, layers.programs,
        markets.markets, networks.networks, images.denoising,
        modelled.cvxpy_layers, modelled.correlated,
        gradients.logit, gradients.accelerator, smooth.baselines, smooth.minimax, smooth.logistic,
        large.matrix_free, steps.per_step,
        scaling.straggler, scaling.growth, scaling.first_call, scaling.memory,
    )
}  # fmt: skip
CHARTED = (
    "batches",
    "single",
    "general_sum",
    "equilibrium",
    "markets",
    "networks",
    "denoising",
    "programs",
    "cvxpy_layers",
    "correlated",
    "minimax",
    "logistic",
)
HEADER = (
    "| work | accuracy | flexjax | compile | error | peer | time | compile | error | ratio |\n"
    + "|---" * 10
    + "|"
)


def duration(seconds):
    if math.isnan(seconds):
        return ""
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * factor:.3g} {unit}"


def line(row):
    def cells(run):
        error = ""
        if row.accuracy is not None:
            misses = run.misses(row.accuracy)
            error = f"{np.median(run.errors):.0e}, {misses} of {np.size(run.errors)} miss"
        return row.fault(run) or duration(run.seconds), duration(run.compile_seconds), error

    accuracy = "" if row.accuracy is None else f"{row.accuracy:.0e}"
    ratio = "" if row.ratio is None else f"{row.ratio:.3g}"
    parts = (row.work, accuracy, *cells(row.ours), row.peer.name, *cells(row.peer), ratio)
    return "| " + " | ".join(parts) + " |"


def chart(rows, path):
    """Each job beside the fastest peer that got it right."""
    rows = [row for row in rows if row.ratio is not None]
    jobs = {
        row.work: min((r for r in rows if r.work == row.work), key=lambda r: r.ratio)
        for row in rows
    }
    _, ax = plt.subplots(figsize=(9, 0.26 * len(jobs) + 1), layout="constrained")
    for place, row in enumerate(jobs.values()):
        colour = "#2a7fb8" if row.ratio >= 1 else "#c8553d"
        ax.barh(place, row.ratio - 1, left=1, color=colour)
        ax.annotate(
            f" {float(f'{row.ratio:.2g}'):g} × {row.peer.name}",
            (max(row.ratio, 1), place),
            va="center",
        )
    ratios = [row.ratio for row in jobs.values()]
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(jobs)), [work.replace("`", "") for work in jobs])
    ax.set(xscale="log", xlim=(min(*ratios, 1) / 1.5, 200 * max(*ratios, 1)))
    ax.set_xlabel("our speed over the fastest peer's")
    ax.invert_yaxis()
    plt.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--seeds", type=lambda n: range(int(n)), default=range(3), help="how many")
    parser.add_argument("--data", help="a folder with a9a and spambase.data")
    parser.add_argument("--models", nargs="+", default=[""], help="parts of CVXPY models' names")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)

    print(f"JAX {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores\n{HEADER}")
    lines, charted = [HEADER], []
    for name in options.only:
        for row in SUITES[name](options):
            lines.append(line(row))
            print(lines[-1], flush=True)
            if name in CHARTED and not row.peer.name.startswith("NumPy"):
                charted.append(row)
    (options.out / "speed.md").write_text("\n".join(lines) + "\n")
    if charted:
        chart(charted, options.out / "speed.png")


if __name__ == "__main__":
    main()
