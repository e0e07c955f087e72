"""What a user waits for before the first answer. These tests count, and never time."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import flexjax as fx
from benchmarks.jobs import JOBS, arguments

from .helpers import close

# Operations in the lowered program, with up to a tenth to spare. Raise one only for a good reason.
# Dense QPs and general-sum games each hold two methods: under `jit` a fallback compiles with the
# method before it. The budgets of `ActiveSet` and `LemkeHowson` hold those methods alone.
BUDGETS = {
    "exact games": 690,
    "exact games of 50 × 50": 3450,
    "logit games, gradient": 3650,
    "general-sum games": 2700,
    "dense QPs, gradient": 5600,
    "games by `LemkeHowson`": 760,
    "QPs by `ActiveSet`, gradient": 2150,
    "a layer, gradient": 3200,
    "a market, gradient": 2400,
    "a network layer, gradient": 4700,
    "a convolutional layer, gradient": 2350,
    "a sparse QP, gradient": 4650,
    "two robots, gradient": 6100,
}


@pytest.fixture(autouse=True)
def as_users_have_it():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.mark.parametrize("name", JOBS)
def test_a_job_keeps_to_its_budget_of_operations(name):
    text = jax.jit(JOBS[name].run).lower(*arguments(name, 256)).as_text()
    assert 100 < len(re.findall(r'= "?(?:stablehlo|chlo)\.(?!constant)', text)) <= BUDGETS[name]


def test_without_jit_a_fallback_is_compiled_only_if_some_member_needs_it(caplog):
    games = np.random.default_rng(0).standard_normal((9, 3, 4), "f")
    solve = lambda A, t: fx.solve(fx.problems.matrix_game(A, temperature=t)).success

    def compiles(temperatures):
        caplog.clear()
        with jax.log_compiles():
            assert jax.vmap(solve)(games, temperatures).all()
        return "Compiling" in caplog.text

    # Newton's method cannot take a temperature of zero.
    warm, from_zero = np.ones(9, "f"), np.arange(9, dtype="f")
    assert [compiles(x) for x in (warm, 2 * warm, from_zero, from_zero)] == [True, False] * 2


@pytest.mark.slow
@pytest.mark.parametrize("together", [False, True])
def test_a_layers_last_resort_holds_memory_for_a_block_only(together, request):
    if together:
        request.getfixturevalue("accelerator_schedule")
    data = arguments("a layer, gradient", 1024)
    program = jax.jit(lambda *data: JOBS["a layer, gradient"].run(*data)).lower(*data).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 50 * sum(x.nbytes for x in data)


COUNTS_CACHE_MISSES = """
import sys, jax, flexjax as fx
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
play = lambda A: fx.solve(fx.problems.matrix_game(A)).value[0]
root = lambda t: fx.solve(fx.Problem(lambda z: z**3 + z - t), 0.0).value
jax.vmap(play)(jax.numpy.ones((8, 2, 3))), jax.jit(jax.grad(root))(2.0)
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    def hits_and_misses(seed):
        command = [sys.executable, "-c", COUNTS_CACHE_MISSES, tmp_path]
        output = subprocess.check_output(command, env=os.environ | dict(PYTHONHASHSEED=seed))
        return [int(count) for count in output.split()]

    (_, compiled), (found, missed) = hits_and_misses("1"), hits_and_misses("2")
    assert found >= compiled > 0 and missed == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact games", "logit games, gradient", "dense QPs, gradient"])
def test_an_export_with_a_symbolic_batch_size(name):
    run, data = jax.jit(JOBS[name].run), arguments(name, 3)
    (batch,) = jax.export.symbolic_shape("batch")
    shapes = [jax.ShapeDtypeStruct((batch, *x.shape[1:]), x.dtype) for x in data]
    close(jax.export.export(run)(*shapes).call(*data), run(*data), 1e-3)
