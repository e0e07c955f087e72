"""The plots."""

import jax
import matplotlib
import numpy as np
import pytest

import flexjax as fx

from .helpers import close, quiet_solve

matplotlib.use("Agg")


def test_plots():
    import matplotlib.pyplot as plt

    problem = fx.gallery.cournot(10)
    solution = fx.solve(problem, None, fx.EG(), history=True, max_steps=1000)
    steps, history = int(solution.steps), solution.history
    ax = fx.plot.convergence({"EG": solution}, "lyapunov", "evaluations")
    close(
        ax.lines[0].get_xydata().T,
        [(history.f_evals + history.prox_evals)[:steps], history.lyapunov[:steps]],
    )
    assert ax.get_yscale() == "log" and ax.get_legend().texts[0].get_text() == "EG"
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    assert len(fx.plot.convergence(batch, "tau", ax=ax).lines) == 3
    plt.close("all")
    with pytest.raises(ValueError, match="history=True"):
        fx.plot.convergence(quiet_solve(problem, None, fx.EG(), max_steps=0))
