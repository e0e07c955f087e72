"""Plots. They need Matplotlib: `pip install matplotlib`, or the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ._solution import Solution, require_value
from .problems._trajectory_game import Plan

__all__ = ["convergence", "trajectories"]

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


def trajectories(plan: Plan, *, ax: Any = None) -> Any:
    """Plot each player's path in the value of a `trajectory_game`, and return the axis.

    The first two entries of a state are taken as its position, with a dot at each step and a ring
    at the first. If some player's state has only one entry, the first is plotted against the step.

    Args:
        plan: `solution.value`. A batch gives one path for each member, in its player's colour.
        ax: The Matplotlib axis to draw on. By default a new figure.
    """
    require_value(plan)
    if not isinstance(plan, Plan):
        raise TypeError("`plan` must be the `value` of a solved `trajectory_game`.")
    ax = _new_axis() if ax is None else ax
    players = plan.x if isinstance(plan.x, tuple) else np.moveaxis(plan.x, -3, 0)
    is_planar = all(x.shape[-1] > 1 for x in players)
    for player, states in enumerate(players):
        label, style = f"player {player}", {}
        for x in np.reshape(states, (-1, *states.shape[-2:])):
            across, up = x.T[:2] if is_planar else (np.arange(1, len(x) + 1), x[:, 0])
            style["color"] = ax.plot(across, up, ".-", label=label, **style)[0].get_color()
            ax.scatter(across[:1], up[:1], s=90, facecolors="none", edgecolors=style["color"])
            label = None
    ax.set(**(dict(aspect="equal", adjustable="datalim") if is_planar else dict(xlabel="step")))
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
