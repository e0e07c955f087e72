"""What `jax.vmap` does to a solve.

A scheduled function is one primitive, which holds the program of a single member. `vmap` does not
look inside: it only notes which arrays have the batch. When the call is lowered, all batches and
the platform are known. `_run` then gives each device its share of the members, and runs them:

| platform | members | how |
|---|---|---|
| GPU, TPU | all | together, under plain `jax.vmap` |
| CPU | with steady work, or sharing matrices that outweigh their own data | together, in blocks |
| CPU | all others, and the outer ones of nested batches | in turn |

Together, a batch costs its slowest member's steps. In turn, each member costs only its own.

A function that is scheduled must close over no array, and be the same object in every call, so
that its compiled code is found again.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._util.arrays import Flag
from .branches import unless
from .deferred import deferred
from .devices import Levels, batch_shape, over_devices, result_types
from .one_kernel import one_kernel
from .platform import on_leaves
from .sharing import is_known_of_all
from .ways import Way, in_turn, those_left_in_blocks, those_left_in_turn, together

T = TypeVar("T")


@eqx.filter_jit
def scheduled(fn: Callable[..., T], *args: Any, on_cpu: Way, like: Any = None) -> T:
    """`fn(*args)`. Under `vmap` a CPU runs the members in the given way, and others together.

    If `fn` has no effect, and its result's shape is stated as `like`, it is traced only if used.
    """
    return _call_once(fn, args, on_cpu, together, like)


def scheduled_unless(
    is_done: Flag, result: T, fn: Callable[..., T], *args: Any, room: int, like: Any = None
) -> T:
    """`result` if `is_done`, else `fn(*args)`, which needs `room` numbers for its work.

    Under `vmap` it runs for the members that are not done. Outside `jit`, `fn` is not even
    compiled unless there is one.
    """
    if is_known_of_all(is_done):
        return result
    return _scheduled_unless(is_done, result, fn, args, room, like)


@eqx.filter_jit
def _scheduled_unless(
    is_done: Flag, result: T, fn: Callable[..., T], args: tuple, room: int, like: Any
) -> T:
    rest = lambda is_done, result, *args: unless(is_done, result, lambda: fn(*args))
    in_blocks = partial(those_left_in_blocks, room=room)
    return _call_once(rest, (is_done, result, *args), those_left_in_turn, in_blocks, like)


class _Member:
    """The work of one member. It is traced at most once, and under the caller's mesh."""

    def __init__(self, fn: Callable, leaves: list[Array], like: Any) -> None:
        self.fn, self.inputs = fn, [jax.typeof(x) for x in leaves]
        self.mesh = jax.sharding.get_abstract_mesh()
        self.like = self.traced[1] if like is None else like
        self.effects = frozenset(self.traced[0].effects if like is None else ())

    @cached_property
    def traced(self) -> tuple[Any, Any]:
        """The jaxpr, and the shape of the result."""
        with jax.sharding.use_abstract_mesh(self.mesh):
            return jax.make_jaxpr(self.fn, return_shape=True)(*self.inputs)

    def __call__(self, *leaves: Array) -> list[Array]:
        return jaxpr_as_fun(self.traced[0])(*leaves)


def _call_once(fn: Callable[..., T], args: tuple, on_cpu: Way, elsewhere: Way, like: Any) -> T:
    fn, leaves = on_leaves(fn, args)
    # A weak type would be lost on the way through a batch.
    leaves = [lax.convert_element_type(x, x.dtype) if _is_weak(x) else x for x in leaves]
    member = _Member(fn, leaves, like)
    results = _call.bind(*leaves, member=member, ways=(on_cpu, elsewhere), levels=())
    return jax.tree.structure(member.like).unflatten(results)


def _is_weak(x: Array) -> bool:
    return getattr(jax.typeof(x), "weak_type", False)


def _note_batch(leaves: Any, axes: Any, *, levels: Levels, **params: Any) -> tuple[Any, list[int]]:
    """The rule for `vmap`: move the batch to the front, and add a level."""
    pairs = zip(leaves, axes, strict=True)
    leaves = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    level = tuple(axis is not None for axis in axes)
    results = _call.bind(*leaves, levels=(level, *levels), **params)
    return results, [0] * len(results)


def _run(*leaves: Array, member: _Member, ways: tuple[Way, Way], levels: Levels) -> list[Array]:
    if not levels:
        return one_kernel(member)(*leaves)
    on_cpu, elsewhere = (partial(way, member, levels[-1]) for way in ways)
    for level in reversed(levels[:-1]):
        on_cpu, elsewhere = partial(in_turn, on_cpu, level), partial(together, elsewhere, level)

    def on_one_device(*leaves: Array) -> list[Array]:
        sizes = batch_shape(levels, leaves)
        like = [ShapedArray((*sizes, *x.shape), x.dtype) for x in jax.tree.leaves(member.like)]
        # The member's program, and the user's F within it, can run only under their own mesh.
        later = lambda fn: deferred(fn, like, member.effects, member.mesh)
        return lax.platform_dependent(*leaves, cpu=later(on_cpu), default=later(elsewhere))

    return over_devices(on_one_device, levels, leaves)


_call = Primitive("flexjax_scheduled")
_call.multiple_results = True
_call.def_effectful_abstract_eval(
    lambda *leaves, member, levels, **_: (result_types(levels, leaves, member.like), member.effects)
)
_call.def_impl(_run)
batching.primitive_batchers[_call] = _note_batch
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))


def require_no_batch_collective(jaxprs: list[Any]) -> None:
    """The members of a batch stop at different steps, so they cannot wait for each other."""
    names = {getattr(effect, "name", None) for jaxpr in jaxprs for effect in jaxpr.effects}
    if names := names - {None, *jax.sharding.get_abstract_mesh().axis_names}:
        raise ValueError(
            f"F or the prox communicates over the `vmap` axis {names.pop()!r}, but each member of "
            "a batch is solved alone. Coupled members are one problem: make the batch an axis of "
            "z, and use `jax.vmap` and `jnp.mean` inside F."
        )
