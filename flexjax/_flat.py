"""A problem on flat vectors of one dtype: the only kind that the solvers see."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ._arrays import Scalar, Vector
from ._block import Block, by_block, make_block
from ._input import as_arrays, cast, cast_floats, default_dtype, float_dtype, real_array
from ._layout import Layout, is_unknown, split_by_prefix
from ._operators import AbstractOperator, Bilinear
from ._problem import Problem
from ._shield import shielded
from ._staging import Staged, stage


class FlatProblem(eqx.Module):
    """A problem as a direction sees it: `F(z)` and `prox(v, step)` on flat vectors.

    With units D it is the problem in z = (the user's unknown)/D, whose operator is D F(Dz).
    That operator is monotone whenever F is.
    """

    _operator: AbstractOperator | Staged
    _blocks: tuple[Block, ...]
    _lipschitz: Scalar | None
    _layout: Layout = eqx.field(static=True)
    _units: Vector | None = None
    # The entries of F that are infinite by design. A huge number stands in for them.
    _infinite: Bool[Array, " n"] | None = None
    # Whether reverse mode will run through the steps, so that NaN must be shielded.
    _unrolled: bool = eqx.field(static=True, default=False)
    # Whether the loop may become one CPU kernel, so that a step should call no library.
    _inline: bool = eqx.field(static=True, default=False)

    def F(self, z: Vector) -> Vector:
        """The operator at a flat z."""
        return shielded(FlatProblem._F, self, z) if self._unrolled else self._F(z)

    def prox(self, v: Vector, step: Scalar) -> Vector:
        """The prox of `step` times g at a flat v."""
        if self._unrolled and not self._is_free:
            return shielded(FlatProblem._prox, self, v, step)
        return self._prox(v, step)

    def _F(self, z: Vector) -> Vector:
        z = self._times_units(z)
        if isinstance(self._operator, Staged):
            F = self._operator(z)
        else:
            F = self._layout.flatten(self._operator(self._layout.unflatten(z)))
        F = self._times_units(F)
        if self._infinite is None:
            return F
        huge = stand_in_for_infinity(F)
        return jnp.where(self._infinite & jnp.isinf(F), jnp.where(F > 0, huge, -huge), F)

    def _prox(self, v: Vector, step: Scalar) -> Vector:
        if self._units is None:
            return by_block(lambda block, v: block(v, step), self._blocks, v)
        if self._is_free:
            return v
        steps = step * self._units**2
        return by_block(Block.with_steps, self._blocks, self._units * v, steps) / self._units

    def _times_units(self, x: Vector) -> Vector:
        """The user's z from ours, or our F from the user's."""
        return x if self._units is None else x * self._units

    def _over_units(self, x: Vector) -> Vector:
        """Our z from the user's, or the user's F from ours."""
        return x if self._units is None else x / self._units

    def _error(self, z: Vector, F: Vector, xi: Vector, step: Scalar) -> Vector:
        """F + ξ, for ξ ∈ ∂g(z) or a better subgradient if the prox knows one."""
        if self._is_free:
            return F
        in_users_units = self._times_units(z), *map(self._over_units, (F, xi, z / step))
        error = self._times_units(by_block(Block.error, self._blocks, *in_users_units))
        return jnp.where(jnp.isfinite(F) & jnp.isfinite(z), error, jnp.nan)

    def _pooled(self, x: Vector) -> Vector:
        """The mean of x over each group of entries that the prox ties together."""
        return by_block(Block.pooled, self._blocks, x)

    def _where(self, test: Callable[[Block], bool]) -> Bool[Array, " n"]:
        """The entries whose block passes the test."""
        return jnp.concatenate([jnp.full(b.layout.size, test(b)) for b in self._blocks])

    def _split(self, v: Vector) -> list[Vector]:
        stops = np.cumsum([0, *(block.layout.size for block in self._blocks)])
        return [v[start:stop] for start, stop in zip(stops, stops[1:], strict=False)]

    def _inlines(self, size: int) -> bool:
        """Whether a linear system of this size should do without LAPACK, which wins above 32."""
        return self._inline and size <= 32

    @property
    def _is_free(self) -> bool:
        """Whether g = 0."""
        return all(block.prox is None for block in self._blocks)

    @property
    def _has_user_code(self) -> bool:
        parts = [self._operator, *(block.prox for block in self._blocks)]
        return any(isinstance(part, Staged) for part in parts)

    def _simplices(self, *kinds: type) -> list[Any] | None:
        """The two players' proxes, if this is a matrix game with proxes of these kinds."""
        proxes = [block.prox for block in self._blocks]
        is_game = isinstance(self._operator, Bilinear) and len(proxes) == 2
        fits = lambda prox: isinstance(prox, kinds) and prox._slice_axis is None
        return proxes if is_game and all(map(fits, proxes)) else None


def stand_in_for_infinity(like: Array) -> float:
    """A number far above any real term of a scaled F, whose square is still finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.4


def flatten(problem: Problem, z0: PyTree) -> tuple[FlatProblem, PyTree]:
    """Check a problem and its start. Return the flat problem, and the start as arrays."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `flexjax.Problem`, not {type(problem).__name__}. "
            "Wrap an operator as `Problem(F, prox)`."
        )
    z0 = as_arrays(problem.start if z0 is None else z0)
    if z0 is None:
        raise ValueError("This problem has no start of its own: pass `z0`.")
    F, args = problem.F, as_arrays(problem.args)
    _require_automatic_axes((z0, F, args))
    stated = float_dtype(z0), float_dtype((F, args))
    z0 = jax.tree.map(lambda x: real_array(x, "z0", empty=True) if is_unknown(x) else x, z0)
    if not any(is_unknown(x) and x.size for x in jax.tree.leaves(z0)):
        raise ValueError("`z0` is empty: it must hold at least one number.")
    if isinstance(F, AbstractOperator):
        z0 = _match_operator(F, z0)

    if np.dtype(np.float32) in [dtype for dtype in stated if dtype is not None]:
        dtype = np.dtype(np.float32)
    elif isinstance(F, AbstractOperator) or default_dtype() == np.float32:
        dtype = default_dtype()
    else:
        dtype = _output_dtype(F, args, z0, weak=stated[0] is None)
    return flatten_as(problem, Layout.of(z0, dtype)), z0


def flatten_as(problem: Problem, layout: Layout) -> FlatProblem:
    """The flat problem for an unknown of a known layout."""
    F, args = cast_floats((problem.F, as_arrays(problem.args)), layout.dtype)

    def flat_F(parameters: tuple[Callable, tuple], z: Vector) -> Vector:
        F, args = parameters
        return layout.flatten(F(layout.unflatten(z), *args), "The result of `F`")

    if not isinstance(F, AbstractOperator):
        F = stage(flat_F, (F, args), _vector(layout))
    lipschitz = None if problem.lipschitz is None else cast(problem.lipschitz, layout.dtype)
    return FlatProblem(F, _blocks(problem.prox, layout), lipschitz, layout)


def _require_automatic_axes(tree: PyTree) -> None:
    """On explicit mesh axes JAX wants each product's layout stated. We leave it to XLA."""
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


def _vector(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((layout.size,), layout.dtype)


def _blocks(prox: PyTree, layout: Layout) -> tuple[Block, ...]:
    """Pair each prox with the part of z that it acts on."""
    shapes = iter(layout.shapes)
    blank = lambda: np.broadcast_to(0.0, next(shapes))
    z = layout.treedef.unflatten([blank() if x is None else x for x in layout.fixed])
    rule = "`prox` must be one prox, or a pytree of them that is a prefix of z"
    proxes, parts, _ = split_by_prefix(prox, z, rule)
    layouts = [Layout.of(part, layout.dtype) for part in parts]
    return tuple(make_block(*pair) for pair in zip(proxes, layouts, strict=True) if pair[1].size)
