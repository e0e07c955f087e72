"""Convergence plots. Needs Matplotlib: `pip install matplotlib`, or the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ._solution import Solution

__all__ = ["convergence"]

_QUANTITIES = {"residual": "residual", "lyapunov": "Lyapunov function V", "tau": "τ"}
_ABSCISSAS = {"steps": "steps", "evaluations": "evaluations of F and the prox"}


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    y: Literal["residual", "lyapunov", "tau"] = "residual",
    x: Literal["steps", "evaluations"] = "steps",
    *,
    ax: Any = None,
) -> Any:
    """Plot the histories of solves run with `history=True`, and return the axis.

    Args:
        solutions: One solution, a list of them, or a dict from legend labels to them. A
            batch gives one line for each member.
        y: What to plot. The residual and V get a logarithmic scale.
        x: What to plot it against.
        ax: The Matplotlib axis to draw on. By default a new figure.
    """
    for name, value, known in (("y", y, _QUANTITIES), ("x", x, _ABSCISSAS)):
        if value not in known:
            raise ValueError(f"`{name}` must be one of {list(known)}, but is {value!r}.")
    if isinstance(solutions, Solution):
        solutions = [solutions]
    labelled = isinstance(solutions, Mapping)
    pairs = list(solutions.items()) if labelled else [(None, s) for s in solutions]
    histories = [(label, s.history) for label, s in pairs if s.history is not None]
    if len(histories) < len(pairs):
        raise ValueError("There is no history to plot: solve with `history=True`.")
    ax = _new_axis() if ax is None else ax

    for label, history in histories:
        values = _members(getattr(history, y))
        counts = _members(history.f_evals) + _members(history.prox_evals)
        style = dict(linestyle="none", marker=".") if y == "tau" else {}
        for value, count in zip(values, counts, strict=True):
            taken = ~np.isnan(count)
            along = count if x == "evaluations" else np.arange(1, len(count) + 1)
            marks = {"marker": "."} if taken.sum() < 30 else {}
            (line,) = ax.plot(along[taken], value[taken], label=label, **(marks | style))
            label, style = None, style | {"color": line.get_color()}
    ax.set(xlabel=_ABSCISSAS[x], ylabel=_QUANTITIES[y], yscale="linear" if y == "tau" else "log")
    if labelled:
        ax.legend()
    return ax


def _members(values: Any) -> np.ndarray:
    return np.asarray(values).reshape(-1, values.shape[-1])


def _new_axis() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`flexjax.plot` needs Matplotlib: `pip install matplotlib`, or install flexjax "
            "with its `plot` extra."
        ) from error
    return plt.subplots(layout="constrained")[1]
