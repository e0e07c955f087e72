"""Time flexjax against its peers, in float64. Prints a table, and writes it with a chart."""

import argparse
import math
import os
import platform
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from . import games, gradients, large, scaling, smooth, steps

SUITES = {
    suite.__name__: suite
    for suite in (
        games.batches, games.single, smooth.minimax, smooth.logistic, gradients.logit,
        large.matrix_free, steps.per_step, scaling.straggler, scaling.growth, scaling.first_call,
        scaling.memory,
    )
}  # fmt: skip
HEADER = (
    "| work | flexjax | compile | error | peer | time | compile | error | ratio | aim |\n"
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
        error = "" if math.isnan(run.error) else f"{run.error:.0e}"
        return duration(run.seconds), duration(run.compile_seconds), error

    parts = (
        row.work,
        *cells(row.ours),
        row.peer.name,
        *cells(row.peer),
        f"{row.ratio:.3g}",
        row.target,
    )
    return "| " + " | ".join(parts) + " |"


def chart(rows, path):
    _, ax = plt.subplots(figsize=(8, 0.38 * len(rows) + 1), layout="constrained")
    ratios = [row.ratio for row in rows]
    bars = ax.barh([f"{row.work}: {row.peer.name}" for row in rows], ratios, color="#2a7fb8")
    ax.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.8, 3 * max(ratios)), xlabel="times faster than the peer")
    ax.set_title("Zero-sum games, duality gap ≤ 1e-7")
    ax.invert_yaxis()
    plt.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--seeds", type=lambda n: range(int(n)), default=range(3), help="how many")
    parser.add_argument("--data", help="a folder with a9a and spambase.data")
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
            if name in ("batches", "single") and "mean" not in row.work:
                charted.append(row)
    (options.out / "speed.md").write_text("\n".join(lines) + "\n")
    if charted:
        chart(charted, options.out / "speed.png")


if __name__ == "__main__":
    main()
