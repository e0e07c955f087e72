"""The iterates of the authors' own code."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import close, flat, linear

CASES = json.loads((Path(__file__).parent / "data" / "iterates.json").read_text())
RUNS = [pytest.param(c, run, id=f"{c['name']}-{run}") for c in CASES for run in c["runs"]]
DIRECTIONS = {
    "AA-I": fx.Anderson(memory=3, kind=1),
    "AA-II": fx.Anderson(memory=3),
    "J-sym": fx.JSymmetric(),
}


def make_solver(name):
    method, _, direction = name.partition("/")
    solver = getattr(fx, {"aGRAAL": "AdaptiveGRAAL"}.get(method, method.replace("-", "")))
    return solver(DIRECTIONS[direction]) if direction else solver()


def make_problem(case):
    data = {k: np.array(v) for k, v in case.items() if k in ("M", "q", "A", "K", "z0")}
    z0, known = data["z0"], dict(lipschitz=case["lipschitz"])
    if "x_size" in case:
        z0 = tuple(np.split(z0, [case["x_size"]]))
    if case["name"] == "quadratic minimax":
        F = lambda z: tuple(jnp.split(data["M"] @ jnp.concatenate(z) + data["q"], 2))
        return fx.Problem(F, **known), z0
    if case["name"] == "matrix game":
        F = lambda z: (data["A"] @ z[1], -z[0] @ data["A"])
        return fx.Problem(F, (fx.prox.Simplex(), fx.prox.Simplex()), **known), z0
    if case["name"] == "cournot":
        box = fx.prox.Box(0, case["upper"])
        return fx.Problem(linear, box, args=(data["M"], data["q"]), **known), z0
    F = lambda z: jax.nn.sigmoid(data["K"] @ z) @ data["K"]
    return fx.Problem(F, fx.prox.L1(case["weight"]), **known), z0


def test_there_are_29_runs():
    assert len(RUNS) == 29


@pytest.mark.parametrize(("case", "name"), RUNS)
def test_iterates_and_tau(case, name):
    (problem, z0), solver, run = (make_problem(case), make_solver(name), case["runs"][name])
    state = solver.init(problem, z0)
    for expected in run["z"]:
        state = solver.step(problem, state)
        close(flat(state.z), np.array(expected), 1e-7)
    if "tau" in run:
        with pytest.warns(fx.ConvergenceWarning):
            solution = fx.solve(problem, z0, solver, atol=0, max_steps=10, history=True)
        close(solution.history.tau, np.array(run["tau"]), 1e-12)
