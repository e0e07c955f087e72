"""What differs between a CPU and an accelerator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType

from .._util.arrays import Matrix, all_finite
from .._util.inputs import default_dtype

T = TypeVar("T")


def stays_on_one_cpu() -> bool:
    """False where XLA may spread a vector over several devices."""
    is_local = set(jax.sharding.get_abstract_mesh().axis_types) == {AxisType.Manual}
    return jax.default_backend() == "cpu" and (jax.device_count() == 1 or is_local)


def matmul_precision(chosen: str | None = None) -> str:
    """The user's choice, now or earlier, and else the highest.

    An accelerator's default float32 product has three digits, which stalls a solver. A choice of
    an algorithm, such as `TF32_TF32_F32`, would round float64 too, so it yields where that is on.
    """
    name: str = chosen or getattr(jax.config, "jax_default_matmul_precision", None) or "highest"
    is_algorithm = name in lax.DotAlgorithmPreset.__members__
    return "highest" if is_algorithm and default_dtype() == np.float64 else name


@contextmanager
def full_precision(chosen: str | None = None) -> Iterator[None]:
    """Trace products at `matmul_precision`. A rule needs its own: JAX may trace it later."""
    with jax.default_matmul_precision(matmul_precision(chosen)):
        yield


def on_leaves(fn: Callable[..., T], args: tuple) -> tuple[Callable[..., T], list[Any]]:
    """`fn` as a function of the arrays in `args` alone, and those arrays.

    It keeps the present `matmul_precision`, since a rule may trace it after `solve` has returned.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    (leaves, structure), precision = jax.tree.flatten(arrays), matmul_precision()

    def call(*leaves: Any) -> T:
        with full_precision(precision):
            return fn(*eqx.combine(structure.unflatten(leaves), rest))

    return call, leaves


def on_finite(routine: Callable[[Matrix], T], matrix: Matrix) -> T:
    """The routine's result, or NaN if the matrix is not finite. LAPACK may never end on NaN."""
    is_finite = all_finite(matrix)
    result = routine(jnp.where(is_finite, matrix, 0))
    return jax.tree.map(lambda x: jnp.where(is_finite, x, jnp.nan), result)
