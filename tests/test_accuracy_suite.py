"""The accuracy suite at one seed, and checks of its own references."""

import numpy as np
import pytest

import flexjax as fx
from benchmarks import accuracy
from benchmarks.accuracy import verdicts, zero_sum_truth
from benchmarks.accuracy.family import Instance, probe
from benchmarks.accuracy.program_truth import Program, instance_of
from benchmarks.accuracy.programs import GAPS, NEARLY_PARALLEL

COUNT, SEED = 50, 0
BY_PIVOTS = "quadratic_program by ActiveSet"
# The least shares that are right, in percent: of the values, and of the gradients that are judged.
# They lie about three standard deviations below the shares in the manual.
USUAL_SHARES = 94, 88
LOWER_SHARES = {
    # These rows are 25 roundings apart. Where they come closer still, a stall is the right answer.
    "quadratic_program: parallel equalities, 3e-6 or 6e-15": (45, 45),
    "quadratic_program: portfolio, 3e-6 or 6e-15": (65, 55),
    "quadratic_program: thin wedge, 3e-6 or 6e-15": (42, 42),
    "quadratic_program: dependent equalities, 3e-6 or 6e-15": (45, 45),
    "quadratic_program: thin pyramid, 3e-6 or 6e-15": (24, 24),
    "quadratic_program: thin pyramid, 3e-5 or 6e-14": (85, 85),
    "constrained: thin wedge, 3e-6 or 6e-15": (80, 80),
    "constrained: thin pyramid, 3e-6 or 6e-15": (80, 80),
    **{f"{BY_PIVOTS}: {rows}, 1e-2 or 2e-11": (70, 70) for rows in NEARLY_PARALLEL},
    f"{BY_PIVOTS}: unstable dynamics, 1.8": (23, 23),
    "logit game: columns in their own units, at 1e-4": (92, 80),
    "logit game: entries in their own units, at 1e-4": (92, 65),
    # At the smaller weights, float32 cannot determine these.
    "flat directions: a mean, 200": (45, 42),
    "learned: a mean, 1,000": (55, 55),
    "learned: ridge from a warm start": (80, 80),
    # F is monotone the wrong way round, which the message of a failure says.
    "flat directions: a decreasing F": (27, 27),
}
# JAX's derivative of this loss is NaN at the solution, so it ends `NONFINITE`.
ZERO_COUNTS = "flat directions: counts that are zero"
# These are beyond their method, and are here to show that it says so: most must end `STALLED`.
ONLY_FLAGGED = {
    *(f"{BY_PIVOTS}: {rows}, {x}" for rows in NEARLY_PARALLEL for x in GAPS if "1e-2" not in x),
    f"{BY_PIVOTS}: slacks weighted 1e7",
    ZERO_COUNTS,
}
QUICK = "exact game", "prox: L1"  # These take one compilation each.
FAMILIES = {family.title: family for family in accuracy.select("")}


def seeded_slice():
    """One family from each group, which is named by the part of a title before the colon."""
    shuffled = np.random.default_rng(SEED).permutation(sorted(FAMILIES.keys() - ONLY_FLAGGED))
    return {title.partition(":")[0]: title for title in shuffled}.values()


def marked(title):
    if title.startswith(QUICK):
        return title
    is_in_slice = title in seeded_slice()
    return pytest.param(title, marks=pytest.mark.slow if is_in_slice else pytest.mark.sweep)


@pytest.mark.parametrize(
    "title", [marked(title) for title in FAMILIES if title not in ONLY_FLAGGED]
)
def test_nothing_is_false_and_enough_is_right(title):
    tallies = accuracy.counts(accuracy.trial(FAMILIES[title], np.float32, COUNT, SEED))
    assert [tally["false"] for tally in tallies] == [0, 0]
    for tally, share in zip(tallies, LOWER_SHARES.get(title, USUAL_SHARES), strict=True):
        assert 100 * tally["right"] >= share * sum(tally.values())


@pytest.mark.sweep
@pytest.mark.parametrize("title", sorted(ONLY_FLAGGED))
def test_what_is_beyond_a_method_ends_stalled(title):
    outcomes = accuracy.trial(FAMILIES[title], np.float32, COUNT, SEED)
    assert [tally["false"] for tally in accuracy.counts(outcomes)] == [0, 0]
    flagged = [x.status for x in outcomes if x.value_verdict == "flagged"]
    status = fx.Status.NONFINITE if title == ZERO_COUNTS else fx.Status.STALLED
    assert set(flagged) == {status} and len(flagged) > COUNT / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "seeds"),
    [
        ("parallel equalities", (1, 2)),
        ("thin wedge", (1, 2, 5)),
        ("portfolio", (8,)),
        ("dependent equalities", (1, 2)),
        ("thin pyramid", (1, 2)),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nearly_dependent_rows_do_not_pass_for_redundant_ones(dtype, rows, seeds):
    """In up to one program in ten, a wrong point meets these rows to within their rounding."""
    family = FAMILIES[f"quadratic_program: {rows}, 3e-6 or 6e-15"]
    for seed in seeds:
        tallies = accuracy.counts(accuracy.trial(family, dtype, 120, seed))
        assert [tally["false"] for tally in tallies] == [0, 0]


@pytest.mark.slow
def test_a_singular_problem_is_solved_as_far_as_its_gradient_needs():
    """At this seed, an image that is right to 2e-4 has a gradient that is more than 1% off."""
    last = accuracy.trial(FAMILIES["learned: total variation"], np.float32, 19, 1)[-1]
    assert last.gradient_verdict == "right"


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["redundant rows", "redundant rows, rounded"])
def test_redundant_rows_are_solved_in_float64(rows):
    outcomes = accuracy.trial(FAMILIES[f"quadratic_program: {rows}"], np.float64, 120, SEED)
    assert [(x["flagged"], x["false"]) for x in accuracy.counts(outcomes)] == [(0, 0), (0, 0)]


def test_every_lower_share_belongs_to_a_family_and_can_fail():
    assert LOWER_SHARES.keys() <= FAMILIES.keys() - ONLY_FLAGGED
    assert all(values > 0 for values, _ in LOWER_SHARES.values())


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


def test_redundant_rows_have_a_gradient_in_the_objective_only():
    assert set(instance_of(two_rows(0, 0), np.float32).gradient) == {"q", "P"}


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
