"""Check a user's problem and start, and turn them into a flat problem."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._losses import AbstractConstrained
from .._operator import AbstractOperator, AbstractReduced
from .._problem import Problem
from .._solution import require_value
from .._util.arrays import Vector
from .._util.inputs import as_arrays, cast, cast_floats, default_dtype, float_dtype, real_array
from .._util.layout import Layout, is_unknown, split_by_prefix
from .block import Block, make_block
from .problem import FlatProblem
from .staging import Staged, stage


class _UserOperator(AbstractOperator):
    """An F that runs a user's code, traced on a flat vector. Little is known about it."""

    program: Staged
    time_steps: np.ndarray | None = None
    is_stated: ClassVar[bool] = False

    def stages(self) -> np.ndarray | None:
        return self.time_steps

    def __call__(self, z: Vector) -> Vector:
        return self.program(z)

    def on_vector(self, layout: Layout, z: Vector) -> Vector:
        return self(z)


class _UserDisplacement(_UserOperator):
    is_fixed_point: ClassVar[bool] = True


def flatten(problem: Problem, z0: PyTree) -> tuple[FlatProblem, PyTree]:
    """Check a problem and its start. Return the flat problem, and the start as arrays."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `flexjax.Problem`, not {type(problem).__name__}. "
            "Wrap an operator as `Problem(F, prox)`."
        )
    if isinstance(problem.F, AbstractReduced):
        problem.F(z0)  # This raises, and says why.
    require_value(z0)
    z0 = as_arrays(problem.start if z0 is None else z0)
    if z0 is None:
        raise ValueError("This problem has no start of its own: pass `z0`.")
    F, args = problem.F, as_arrays(problem.args)
    _require_automatic_axes((z0, F, args))
    stated = float_dtype(z0), float_dtype((F, args))
    z0 = jax.tree.map(lambda x: real_array(x, "z0", empty=True) if is_unknown(x) else x, z0)
    if not any(is_unknown(x) and x.size for x in jax.tree.leaves(z0)):
        raise ValueError("`z0` is empty: it must hold at least one number.")
    if isinstance(F, AbstractOperator) and F.shapes is not None:
        z0 = _match_operator(F, z0)

    if np.dtype(np.float32) in [dtype for dtype in stated if dtype is not None]:
        dtype = np.dtype(np.float32)
    elif isinstance(F, AbstractOperator) or default_dtype() == np.float32:
        dtype = default_dtype()
    else:
        dtype = _output_dtype(F, args, z0, weak=stated[0] is None)
    return flatten_as(problem, Layout.of(z0, dtype)), z0


flat_start = eqx.filter_jit(Layout.flatten)


def flatten_as(problem: Problem, layout: Layout) -> FlatProblem:
    """The flat problem for an unknown of a known layout."""
    F, args = cast_floats((problem.F, as_arrays(problem.args)), layout.dtype)

    def flat_F(parameters: tuple[Callable, tuple], z: Vector) -> Vector:
        F, args = parameters
        return layout.flatten(F(layout.unflatten(z), *args), "The result of `F`")

    if not isinstance(F, AbstractOperator):
        program = stage(flat_F, (F, args), layout.vector)
        has_stages, blank = isinstance(F, AbstractConstrained), np.broadcast_to(0.0, layout.size)
        stages = F.stages(layout.unflatten(blank)) if has_stages else None  # pyright: ignore
        F = (_UserDisplacement if getattr(F, "is_fixed_point", False) else _UserOperator)(
            program, stages
        )
    lipschitz = None if problem.lipschitz is None else cast(problem.lipschitz, layout.dtype)
    return FlatProblem(F, _blocks(problem.prox, layout), lipschitz, layout)


def _require_automatic_axes(tree: PyTree) -> None:
    """On explicit mesh axes JAX wants each product's layout stated. We state none."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    if any(any(jax.typeof(x).sharding.spec) for x in arrays):
        raise ValueError(
            "`z0` or the data of one problem is sharded over an explicit mesh axis. Make the "
            "mesh with `axis_types=(jax.sharding.AxisType.Auto,)`, or wrap the function that "
            "builds and solves the problem in `jax.sharding.auto_axes`."
        )


def _match_operator(F: AbstractOperator, z0: PyTree) -> PyTree:
    """Check the start against a builder's data. A pair may come as a list."""
    if isinstance(F.shapes, tuple) and not isinstance(z0, tuple | dict) and np.ndim(z0[0]):
        z0 = tuple(z0)
    expected = jax.tree.map(lambda size: np.broadcast_to(0.0, (size,)), F.shapes)
    Layout.of(expected, float).leaves(z0, "`z0`")
    return z0


def _output_dtype(F: Callable, args: tuple, z0: PyTree, weak: bool) -> np.dtype:
    """Float32 if F answers in it, as one that closes over float32 data may."""
    arrays, rest = eqx.partition(z0, is_unknown)
    spec = lambda x: jax.ShapeDtypeStruct(x.shape, default_dtype(), weak_type=weak)
    call = lambda z: eqx.filter(F(eqx.combine(z, rest), *args), eqx.is_array)
    outputs = jax.tree.leaves(jax.eval_shape(call, jax.tree.map(spec, arrays)))
    narrow = outputs and all(x.dtype == np.float32 for x in outputs)
    return np.dtype(np.float32) if narrow else default_dtype()


def _blocks(prox: PyTree, layout: Layout) -> tuple[Block, ...]:
    """Pair each prox with the part of z that it acts on."""
    shapes = iter(layout.shapes)
    blank = lambda: np.broadcast_to(0.0, next(shapes))
    z = layout.treedef.unflatten([blank() if x is None else x for x in layout.fixed])
    rule = "`prox` must be one prox, or a pytree of them that is a prefix of z"
    proxes, parts, _ = split_by_prefix(prox, z, rule)
    layouts = [Layout.of(part, layout.dtype) for part in parts]
    return tuple(make_block(*pair) for pair in zip(proxes, layouts, strict=True) if pair[1].size)
