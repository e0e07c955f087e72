"""The benchmarks' own code: the paper's experiments and the NumPy peer."""

import itertools

import matplotlib
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import flexjax as fx
from benchmarks import datasets, numpy_flex, paper, real_data, speed, timing

from .helpers import close

matplotlib.use("Agg")


@pytest.mark.slow
def test_quick_mode(tmp_path, capsys):
    paper.main(["--quick", "--out", str(tmp_path)])
    for name in paper.FIGURES:
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert "| Prox-FLEX AA-II | 20 |" in (tmp_path / "cournot.md").read_text(encoding="utf-8")
    assert "breast cancer data instead" in capsys.readouterr().out


def test_a_first_call_is_never_timed(monkeypatch):
    now, costs = [0], iter([100, 7])
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    assert timing.clock(lambda: now.insert(0, now[0] + next(costs)), budget=1)[1] == 7


@pytest.mark.parametrize(
    ("errors", "gave_up", "cells"),
    [
        ([1e-9, 1e-8, 1e-7], False, "3 s |  | 1e-08, 0 of 3 miss | 3 |"),
        ([1e-9, 1e-8, 0.1], False, "wrong |  | 1e-08, 1 of 3 miss |  |"),
        ([np.nan], False, "wrong |  | nan, 1 of 1 miss |  |"),
        ([0.1, 0.1], True, "stalls |  | 1e-01, 2 of 2 miss |  |"),
    ],
)
def test_a_ratio_needs_every_member_of_both_sides_to_be_accurate(errors, gave_up, cells):
    exact, other = timing.Run("a", 1, [0]), timing.Run("b", 3, errors, gave_up=gave_up)
    assert speed.line(timing.Row("work", exact, other, 1e-6)).endswith(cells)
    assert (timing.Row("work", other, exact, 1e-6).ratio is None) == cells.endswith("|  |")
    with pytest.raises(ValueError, match="needs its errors"):
        timing.Row("work", exact, timing.Run("b", 3), 1e-6)


@pytest.fixture
def tiny_sets(monkeypatch):
    monkeypatch.setattr(datasets, "SHAPES", {"spambase": (2, 2), "a9a": (2, 123)})


@pytest.mark.parametrize(
    "text",
    [
        "0,0.64,1\r\n0.21,0.28,0\r\n",
        "\ufeff0,0.64,1\n\n,,\n0.21,0.28,0",
        'Spam, 1999\n"a";"b";"spam"\n0;0,64;1\n0,21;0,28;0\n',
        "0\t0.64\t1\n0.21\t0.28\t0\n",
        "0 0.64  1\n0.21 0.28 0\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, tiny_sets, text):
    (tmp_path / "spambase.data").write_text(text, encoding="utf-8")
    close(datasets.load("spambase", tmp_path)[1:], np.array([-1, 1, 1, -1, 1, -1]))


@pytest.mark.parametrize(
    "text", ["1.234;1.000,5\n0,25;2.000.000\n", "a\tb\n1,234\t1,000.5\n0.25\t2,000,000\n"]
)
def test_marks_between_the_thousands(tmp_path, text):
    (tmp_path / "table").write_text(text)
    close(datasets.read_table(tmp_path / "table"), [1234, 1000.5, 0.25, 2e6])


def test_the_libsvm_format(tmp_path, tiny_sets):
    (tmp_path / "a9a").write_text("\ufeffAdult\n-1 3:1 11:1 \n\n+1\t5:1 \n", encoding="utf-8")
    _, X, y = datasets.load("a9a", tmp_path)
    assert X.shape == (2, 123) and X[0, 2] == 1 and y.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,1\n", "has 1 examples"),
        ("0,1,1\n0,,0\n", "line 2: a cell"),
        ("0,1,1\n0,0\n", "line 2: 2 cells"),
        ("0,1,1\n0,1,7\n", "two classes"),
        ("<html>", "no row"),
        ("1.234;2;1\n5;6;0\n", "between thousands"),
        ("1,234\t2\t1\n5\t6\t0\n", "between thousands"),
        ("1,5;2;1\n1.5;6;0\n", "line 2: a cell"),
        ("1.234.567,2,1\n1,2,1\n5,6,0\n", "line 1: a cell"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, tiny_sets, text, cause):
    (tmp_path / "spambase.data").write_text(text)
    with pytest.raises(ValueError, match=cause):
        datasets.load("spambase", tmp_path)


def test_the_numpy_peer_is_the_same_method():
    problem, solver = fx.gallery.cournot(10), fx.ProxFLEX(fx.Anderson(3))
    prox = lambda v, step: np.clip(v, 0, problem.prox.upper)
    path = numpy_flex.iterates(problem.F, prox, problem.start, problem.lipschitz, 3)
    with pytest.warns(fx.ConvergenceWarning):
        close(
            list(itertools.islice(path, 8))[-1],
            fx.solve(problem, None, solver, atol=0, max_steps=8).value,
        )


AUTHORS_STEPS = {
    "minimax 20, ω = 0": {"FLEX AA-I": 2896, "FLEX AA-II": 852, "FLEX J-sym": 803},
    "minimax 20, ω = 0.0001": {
        "FLEX AA-I": 2592,
        "FLEX AA-II": 1149,
        "FLEX J-sym": 1156,
        "I-FLEX AA-I": 6695,
        "I-FLEX AA-II": 805,
        "I-FLEX J-sym": 2390,
        "EG": 91918,
        "GRAAL": 186909,
        "EG-AA": 85863,
    },
    "Cournot 10": {
        "Prox-FLEX AA-I": 21,
        "Prox-FLEX AA-II": 20,
        "EG": 628,
        "GRAAL": 1118,
        "aGRAAL": 562,
        "EG-AA": 77,
    },
    "Cournot 100": {"Prox-FLEX AA-I": 219, "Prox-FLEX AA-II": 222, "aGRAAL": 788, "EG-AA": 83},
}


@pytest.mark.slow
@pytest.mark.parametrize("title", AUTHORS_STEPS)
def test_the_authors_step_counts(title):
    panels = itertools.chain(paper.cournot_panels(None), paper.minimax_panels(None))
    panel = next(panel for panel in panels if panel.title == title)
    for name, expected in AUTHORS_STEPS[title].items():
        steps = paper.run(panel, name, paper.methods(panel)[name])[0][-1]
        if name in ("EG", "GRAAL"):
            assert abs(steps - expected) <= 2
        else:
            # These amplify rounding, so the count moves with the order of a sum: Anderson I takes
            # just under half of the authors' steps on one problem. Their first ten iterates, which
            # `tests/solvers` compares, are what shows that the methods are the same.
            assert expected / 3 <= steps <= 2 * expected, (name, steps)


@pytest.mark.slow
@pytest.mark.parametrize("model", real_data.MODELS)
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_regression_on_unscaled_data_agrees_with_scikit_learn(model, load):
    solution, error = real_data.compare(model, *load(return_X_y=True))
    assert solution.success and solution.value.dtype == np.float32 and error <= 1e-2
