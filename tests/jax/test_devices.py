import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import flexjax as fx
from flexjax._util.arrays import power_of_two

from ..helpers import game_gaps

PROGRAM = Path(__file__).with_name("sharded_program.py")
ROOT = Path(__file__).parents[2]


def run_together(*argument_lists, program=(PROGRAM,)):
    options = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, cwd=ROOT)
    processes = [
        subprocess.Popen([sys.executable, *program, *a], **options) for a in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0 and "done" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices():
    run_together([])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kinds",
    [
        "exact logit general-sum",
        "program shared-program",
        "market prox nested",
        "layer network",
        "constrained",
    ],
)
def test_each_kind_on_each_kind_of_mesh(kinds):
    run_together(kinds.split(), program=("-m", "tests.jax.kinds_on_a_mesh"))


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together([port, "0"], [port, "1"])


def game(A):
    return fx.solve(fx.problems.matrix_game(A)).value[0][0]


def large(t):
    return fx.solve(fx.Problem(lambda z: z**3 + z - t, fx.prox.L1()), jnp.zeros_like(t)).value[0]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("fn", "shape"),
    [
        (game, (5, 5)),
        (jax.vmap(game), (3, 5, 5)),
        (jax.vmap(jax.grad(game)), (3, 5, 5)),
        (jax.grad(large), (5000,)),
    ],
    ids=["solve", "vmap", "gradient", "matrix-free gradient"],
)
def test_lowers_for_accelerators(fn, shape, platform):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(fn), platforms=[platform])
        text = export(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


def logit(A, **options):
    return fx.solve(fx.problems.matrix_game(A, temperature=0.1), **options).value[0][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "shape"),
    [
        (jax.vmap(jax.grad(jax.jit(logit))), (3, 40, 40)),
        (
            jax.grad(jax.jit(partial(logit, solver=fx.EG(), adjoint=fx.Unrolled(), max_steps=3))),
            (40, 40),
        ),
    ],
    ids=["implicit", "unrolled"],
)
def test_products_keep_full_precision_when_transformed_after_jit(fn, shape):
    text = jax.jit(fn).lower(jax.ShapeDtypeStruct(shape, np.float32)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_number_that_only_a_gpu_keeps_has_a_power_of_two():
    denormal = np.array([1, 0x7FFFFF], np.int32).view(np.float32)
    assert (power_of_two(denormal) == np.finfo(np.float32).tiny).all()


def test_a_game_whose_value_is_hardly_above_zero():
    A = np.float32([[2e-38, 0, 1], [0, 2e-38, 1], [-1, -1, 1]])
    for game in A, -A.T:
        solution = fx.solve(fx.problems.matrix_game(game))
        assert solution.success and game_gaps(game, *solution.value) < 1e-6


def test_an_error_inside_shard_map_names_the_flag_that_mends_it():
    mesh, split = jax.make_mesh((1,), ("batch",), (AxisType.Auto,)), PartitionSpec("batch")
    play = jax.vmap(lambda A: fx.solve(fx.problems.matrix_game(A)).value[0])
    run = jax.shard_map(play, mesh=mesh, in_specs=split, out_specs=split)
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.eval_shape(run, jax.ShapeDtypeStruct((2, 3, 3), "float32"))
