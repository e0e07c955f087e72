"""A float32 problem as a float64 one. Use it only inside `in_float64`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._jax.float64 import CannotWiden, rounded_to, widened
from .._util.inputs import is_float
from .._util.layout import Layout
from .problem import FlatProblem
from .staging import Staged


def as_float64(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, np.float64) if is_float(x) else x, tree)


def lost_in_rounding(x: Array, dtype: np.dtype) -> Array:
    """What rounding x to the user's dtype takes off it. A derivative adds that back."""
    return x - rounded_to(x, dtype)


def widened_problem(problem: FlatProblem) -> FlatProblem:
    if problem.layout.dtype == np.float64:
        return problem
    wide = lambda layout: dataclasses.replace(layout, dtype=np.dtype(np.float64))
    example = np.zeros(problem.layout.size, problem.layout.dtype)
    own = lambda x: _WidenedFunction(x, example) if isinstance(x, Staged) else as_float64(x)
    operator = jax.tree.map(own, problem.operator, is_leaf=lambda x: isinstance(x, Staged))
    blocks = tuple(type(x)(as_float64(x.prox), wide(x.layout)) for x in problem.blocks)
    layout: Layout = wide(problem.layout)
    return dataclasses.replace(problem, operator=operator, blocks=blocks, layout=layout)


class _WidenedFunction(eqx.Module):
    """A user's F on float64 vectors, with a derivative in z alone."""

    original: Staged
    value: Callable = eqx.field(static=True)
    value_and_tangent: Callable = eqx.field(static=True)

    def __init__(self, original: Staged, z: Any) -> None:
        self.original, program, data = original, original.program, original.data
        push = lambda data, z, dz: jax.jvp(lambda z: program(*data, z), (z,), (dz,))
        # The user's derivative rules are traced now, and expect the setting that F was traced in.
        with jax.enable_x64(program.has_x64):
            value = jax.make_jaxpr(lambda data, z: program(*data, z))(data, z)
            value_and_tangent = jax.make_jaxpr(push)(data, z, z)
        self.value, self.value_and_tangent = map(_on_float64, (value, value_and_tangent))

    def __call__(self, z: Array) -> Array:
        @jax.custom_jvp
        def call(data: list[Array], z: Array) -> Array:
            return self.value(*data, z)[0]

        call.defjvp(lambda x, dx: tuple(self.value_and_tangent(*x[0], x[1], dx[1])))
        return call(self.original.data, z)


def _on_float64(traced: Any) -> Callable[..., list[Array]]:
    """What cannot be widened runs as it is, so that only the linear algebra around it gains."""
    try:
        program = widened(traced)
    except CannotWiden:
        program = traced

    def call(*inputs: Array) -> list[Array]:
        pairs = zip(inputs, program.in_avals, strict=True)
        inputs = tuple(x.astype(aval.dtype) if is_float(x) else x for x, aval in pairs)
        return as_float64(jaxpr_as_fun(program)(*inputs))

    return call
