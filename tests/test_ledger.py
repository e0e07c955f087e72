"""A seeded slice of the ledger in float32, and checks of the ledger's own references."""

import numpy as np
import pytest

import flexjax as fx
from benchmarks import ledger
from benchmarks.ledger import verdicts, zero_sum_truth
from benchmarks.ledger.family import Instance, probe
from benchmarks.ledger.program_truth import Program, instance_of

COUNT, SEED = 50, 1
# The least shares that are right, in percent: of the values, and of the gradients that are judged.
SHARES = {
    "quadratic_program: plain": (0, 0),
    "quadratic_program: parallel equalities, 1e-3 or 1e-8": (0, 0),
    "quadratic_program: parallel equalities, 1e-2 or 2e-11": (0, 0),
    "quadratic_program: parallel equalities, 3e-4 or 6e-13": (0, 0),
    "quadratic_program: parallel equalities, 3e-5 or 6e-14": (0, 0),
    "quadratic_program: parallel equalities, 3e-6 or 6e-15": (0, 0),
    "quadratic_program: portfolio, 1e-3 or 1e-8": (0, 0),
    "quadratic_program: portfolio, 1e-2 or 2e-11": (0, 0),
    "quadratic_program: portfolio, 3e-4 or 6e-13": (0, 0),
    "quadratic_program: portfolio, 3e-5 or 6e-14": (0, 0),
    "quadratic_program: portfolio, 3e-6 or 6e-15": (0, 0),
    "quadratic_program: thin wedge, 1e-3 or 1e-8": (0, 0),
    "quadratic_program: thin wedge, 1e-2 or 2e-11": (0, 0),
    "quadratic_program: thin wedge, 3e-4 or 6e-13": (0, 0),
    "quadratic_program: thin wedge, 3e-5 or 6e-14": (0, 0),
    "quadratic_program: thin wedge, 3e-6 or 6e-15": (0, 0),
    "quadratic_program: slacks weighted 1e4": (0, 0),
    "quadratic_program: slacks weighted 1e7": (0, 0),
    "quadratic_program: redundant rows": (0, 0),
    "quadratic_program: weakly active rows": (0, 0),
    "quadratic_program: LP vertex": (0, 0),
    "quadratic_program: LP degenerate vertex": (0, 0),
    "quadratic_program: LP face": (0, 0),
    "quadratic_program: infeasible": (0, 0),
    "quadratic_program: unbounded": (0, 0),
    "quadratic_program: unstable dynamics, 1.2": (0, 0),
    "quadratic_program: unstable dynamics, 1.8": (0, 0),
    "constrained: plain": (0, 0),
    "constrained: parallel equalities, 1e-3 or 1e-8": (0, 0),
    "constrained: parallel equalities, 1e-2 or 2e-11": (0, 0),
    "constrained: parallel equalities, 3e-4 or 6e-13": (0, 0),
    "constrained: parallel equalities, 3e-5 or 6e-14": (0, 0),
    "constrained: parallel equalities, 3e-6 or 6e-15": (0, 0),
    "constrained: portfolio, 1e-3 or 1e-8": (0, 0),
    "constrained: portfolio, 1e-2 or 2e-11": (0, 0),
    "constrained: portfolio, 3e-4 or 6e-13": (0, 0),
    "constrained: portfolio, 3e-5 or 6e-14": (0, 0),
    "constrained: portfolio, 3e-6 or 6e-15": (0, 0),
    "constrained: thin wedge, 1e-3 or 1e-8": (0, 0),
    "constrained: thin wedge, 1e-2 or 2e-11": (0, 0),
    "constrained: thin wedge, 3e-4 or 6e-13": (0, 0),
    "constrained: thin wedge, 3e-5 or 6e-14": (0, 0),
    "constrained: thin wedge, 3e-6 or 6e-15": (0, 0),
    "constrained: slacks weighted 1e4": (0, 0),
    "constrained: slacks weighted 1e7": (0, 0),
    "constrained: redundant rows": (0, 0),
    "constrained: weakly active rows": (0, 0),
    "constrained: LP vertex": (0, 0),
    "constrained: LP degenerate vertex": (0, 0),
    "constrained: LP face": (0, 0),
    "constrained: infeasible": (0, 0),
    "constrained: unbounded": (0, 0),
    "constrained: unstable dynamics, 1.2": (0, 0),
    "constrained: unstable dynamics, 1.8": (0, 0),
    "sparse program: plain": (0, 0),
    "sparse program: parallel equalities, 1e-3 or 1e-8": (0, 0),
    "sparse program: parallel equalities, 1e-2 or 2e-11": (0, 0),
    "sparse program: parallel equalities, 3e-4 or 6e-13": (0, 0),
    "sparse program: redundant rows": (0, 0),
    "exact game: normal": (0, 0),
    "exact game: ties": (0, 0),
    "exact game: low rank": (0, 0),
    "exact game: nearly repeated actions": (0, 0),
    "exact game: smooth kernel": (0, 0),
    "exact game: large offset": (0, 0),
    "exact game: rows in their own units": (0, 0),
    "exact game: columns in their own units": (0, 0),
    "exact game: entries in their own units": (0, 0),
    "logit game: normal, at 1": (0, 0),
    "logit game: ties, at 1": (0, 0),
    "logit game: low rank, at 1": (0, 0),
    "logit game: nearly repeated actions, at 1": (0, 0),
    "logit game: smooth kernel, at 1": (0, 0),
    "logit game: large offset, at 1": (0, 0),
    "logit game: rows in their own units, at 1": (0, 0),
    "logit game: columns in their own units, at 1": (0, 0),
    "logit game: entries in their own units, at 1": (0, 0),
    "logit game: normal, at 1e-2": (0, 0),
    "logit game: ties, at 1e-2": (0, 0),
    "logit game: low rank, at 1e-2": (0, 0),
    "logit game: nearly repeated actions, at 1e-2": (0, 0),
    "logit game: smooth kernel, at 1e-2": (0, 0),
    "logit game: large offset, at 1e-2": (0, 0),
    "logit game: rows in their own units, at 1e-2": (0, 0),
    "logit game: columns in their own units, at 1e-2": (0, 0),
    "logit game: entries in their own units, at 1e-2": (0, 0),
    "logit game: normal, at 1e-4": (0, 0),
    "logit game: ties, at 1e-4": (0, 0),
    "logit game: low rank, at 1e-4": (0, 0),
    "logit game: nearly repeated actions, at 1e-4": (0, 0),
    "logit game: smooth kernel, at 1e-4": (0, 0),
    "logit game: large offset, at 1e-4": (0, 0),
    "logit game: rows in their own units, at 1e-4": (0, 0),
    "logit game: columns in their own units, at 1e-4": (0, 0),
    "logit game: entries in their own units, at 1e-4": (0, 0),
    "general sum: 2 players, random": (0, 0),
    "general sum: 2 players, ties": (0, 0),
    "general sum: 2 players, symmetric": (0, 0),
    "general sum: 3 players, random": (0, 0),
    "general sum: 3 players, ties": (0, 0),
    "general sum: 3 players, symmetric": (0, 0),
    "layer: well conditioned": (0, 0),
    "layer: badly conditioned": (0, 0),
    "random units: boxes, 20": (97, 90),
    "random units: simplices, 20": (97, 90),
    "random units: rows, 20": (97, 90),
    "random units: opaque, 20": (97, 90),
    "prox: none": (97, 0),
    "prox: Simplex": (97, 0),
    "prox: Ball 1": (97, 0),
    "prox: HalfSpace": (97, 0),
    "prox: SecondOrderCone": (97, 0),
    "prox: L1": (97, 0),
    "prox: ElasticNet": (97, 0),
    "prox: Conjugate": (97, 0),
}
QUICK = "exact game", "prox: L1"  # These take one compilation each.
FAMILIES = {family.title: family for family in ledger.FAMILIES}


def marked(title):
    return pytest.param(title, marks=() if title.startswith(QUICK) else pytest.mark.slow)


@pytest.mark.parametrize("title", [marked(title) for title in SHARES])
def test_nothing_is_false_and_enough_is_right(title):
    tallies = ledger.counts(ledger.trial(FAMILIES[title], np.float32, COUNT, SEED))
    assert [tally["false"] for tally in tallies] == [0, 0]
    for tally, share in zip(tallies, SHARES[title], strict=True):
        assert 100 * tally["right"] >= share * sum(tally.values())


def test_every_group_is_in_the_slice():
    assert {FAMILIES[title].group for title in SHARES} == {x.group for x in ledger.FAMILIES}


def two_rows(gap, difference):
    rows = np.array([[1, 1, 1], [1, 1 + gap, 1 - gap]]), np.array([3, 3 + difference])
    free = np.full(3, np.inf)
    return Program(np.eye(3), np.zeros(3), *rows, np.zeros((0, 3)), np.zeros(0), -free, free)


def test_the_reference_tells_nearly_parallel_rows_apart():
    instance = instance_of(two_rows(2.0**-48, 2.0**-47), np.float64)
    np.testing.assert_allclose(instance.solution, [1, 2, 0], atol=1e-15)
    free_direction = np.array([2, -1, -1]) / 6**0.5
    np.testing.assert_allclose(
        instance.gradient["q"], -free_direction * (free_direction @ probe(3))
    )


def test_the_reference_sees_the_rounded_data():
    program = two_rows(2.0**-30, 2.0**-10)
    assert instance_of(program, np.float64) is not None
    assert instance_of(program, np.float32) is None
    assert instance_of(program, np.float32, status=fx.Status.INFEASIBLE) is not None


def test_redundant_rows_have_a_gradient_in_q_only():
    assert set(instance_of(two_rows(0, 0), np.float32).gradient) == {"q"}


@pytest.mark.parametrize(
    "reference",
    [zero_sum_truth.exact_equilibrium, lambda A: zero_sum_truth.logit_equilibrium(A, 0.1, 1e-16)],
)
def test_a_games_reference_gradient_matches_differences(reference):
    A, change = np.random.default_rng(0).standard_normal((2, 4, 5))
    above, below = (probe(9) @ reference(A + step * change)[0] for step in (1e-4, -1e-4))
    assert np.sum(reference(A)[1] * change) == pytest.approx((above - below) / 2e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("truth", "status", "value", "certifies", "verdict"),
    [
        ("SUCCESS", "SUCCESS", 1.001, True, "right"),
        ("SUCCESS", "SUCCESS", 1.1, True, "false"),
        ("SUCCESS", "SUCCESS", np.nan, True, "false"),
        ("SUCCESS", "STALLED", 1, True, "flagged"),
        ("SUCCESS", "INFEASIBLE", 1, True, "false"),
        ("INFEASIBLE", "INFEASIBLE", 1, True, "right"),
        ("INFEASIBLE", "UNBOUNDED", 1, True, "false"),
        ("INFEASIBLE", "SUCCESS", 1, False, "false"),
        ("INFEASIBLE", "STALLED", 1, True, "flagged"),
        ("INFEASIBLE", "STALLED", 1, False, "right"),
    ],
)
def test_the_verdicts_on_values(truth, status, value, certifies, verdict):
    instance = Instance({}, np.ones(1), status=fx.Status[truth])
    answer = fx.Status[status], np.array([value])
    assert verdicts.judge_value(instance, *answer, np.float32, certifies)[0] == verdict


@pytest.mark.parametrize(
    ("slope", "verdict"), [(1e-4, "right"), (0.1, "false"), (np.nan, "flagged")]
)
def test_the_verdicts_on_a_gradient_that_is_truly_zero(slope, verdict):
    instance = Instance({}, np.ones(1), dict(q=np.zeros(1)))
    answer = fx.Status.SUCCESS, np.ones(1), dict(q=np.array([slope]))
    assert verdicts.judge_gradient(instance, *answer, np.float32)[0] == verdict
