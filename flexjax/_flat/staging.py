"""Trace a user's function into a program and its data.

Closed-over values become pytree leaves, so derivatives and `vmap` reach them. The
function is traced on every call and compiled code is looked up by what it computes. So a
new closure over new data compiles nothing, and an old closure over a changed global
never gets a stale answer.
"""

import hashlib
import itertools
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, PyTree

from .._jax.devices import on_this_mesh
from .._jax.jaxprs import coarsest_spacing
from .._util.inputs import default_dtype, is_concrete

# These parameters hold derivative and batching rules, wrapped anew on each trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})


class _Program:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr, data: int) -> None:
        self.jaxpr, self._has_rules = jaxpr, False
        # A solve evaluates F in many places, and so traces and lowers it only once.
        self._run = jax.jit(lambda *inputs: eval_jaxpr(jaxpr, [], *inputs)[0])
        self.has_x64 = default_dtype() == np.float64
        equations = self._describe_jaxpr(jaxpr, cached=False)
        # A `custom_jvp` or `custom_vjp` rule is a Python closure that is new in each trace, so two
        # cannot be compared. The key holds the program of the derivative that they give instead.
        self._key = equations, self._has_rules and self._describe_derivative(data)
        self._hash = hash(self._key)

    def __call__(self, *inputs: Array) -> Array:
        return self._run(*inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def _describe(self, x: Any, cached: bool = False) -> Hashable:
        """`cached` is true inside a `jit`, whose trace is reused with the same rules."""
        if hasattr(x, "eqns"):  # a jaxpr, with or without constants
            equations = self._describe_jaxpr(getattr(x, "jaxpr", x), cached)
            return equations, tuple(map(id, getattr(x, "consts", ())))
        if isinstance(x, tuple | list):
            return tuple(self._describe(item, cached) for item in x)
        return x if _is_hashable(x) else id(x)

    def _describe_derivative(self, data: int) -> Hashable:
        """With respect to all float inputs or, failing that, all but the first `data`."""
        avals: list[Any] = [x.aval for x in self.jaxpr.invars]
        floats = [i for i, x in enumerate(avals) if jnp.issubdtype(x.dtype, jnp.floating)]

        def derivative(varied: list[int], reverse: bool, *inputs: Array) -> Any:
            def call(values: dict[int, Array]) -> Array:
                return self(*(values.get(i, x) for i, x in enumerate(inputs)))

            values = {i: inputs[i] for i in varied}
            if not reverse:
                return jax.jvp(call, (values,), (values,))
            out, pull = jax.vjp(call, values)
            return pull(out)

        for way in itertools.product((floats, [i for i in floats if i >= data]), (True, False)):
            try:
                closed = jax.make_jaxpr(partial(derivative, *way))(*avals)
            except Exception:  # a function need not have a derivative
                continue
            # The key may hold ids of this program's parts, so it must stay alive.
            self._derivative = _without_constants(closed)
            return self._describe_jaxpr(self._derivative, False), *map(_digest, closed.consts)
        return None

    def _describe_jaxpr(self, jaxpr: Any, cached: bool) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        rows: list[Hashable] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
        for eqn in jaxpr.eqns:
            rows.append((eqn.primitive, *map(name, [*eqn.invars, *eqn.outvars])))
            for key, value in eqn.params.items():
                if key not in _RULES:
                    inside = cached or eqn.primitive.name == "jit"
                    rows.append((key, self._describe(value, inside)))
                elif cached:
                    rows.append((key, id(value)))
                else:
                    self._has_rules = True
                    rows.append(getattr(getattr(value, "debug_info", None), "func_src_info", None))
        return (*rows, tuple(map(name, jaxpr.outvars)))


def _digest(x: Any) -> Hashable:
    """An array's contents. One that cannot be read equals no other."""
    if not is_concrete(x) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return object()
    return hashlib.sha256(np.asarray(x).tobytes()).digest()


def _is_hashable(x: Any) -> bool:
    try:
        hash(x)
    except TypeError:
        return False
    return True


class Staged(eqx.Module):
    """A function of arrays that returns one array, with all its data as leaves."""

    program: _Program = eqx.field(static=True)
    data: list[Array]

    def __call__(self, *inputs: Array) -> Array:
        return self.program(*self.data, *inputs)

    @property
    def has_forward_derivative(self) -> bool:
        """In its first input. A `jax.pure_callback` or a `jax.custom_vjp` has none."""
        return _has_derivative(self.program, len(self.data), False)

    @property
    def has_reverse_derivative(self) -> bool:
        return _has_derivative(self.program, len(self.data), True)

    @property
    def precision(self) -> float:
        """The spacing of the narrowest float on the way from its first input to its result."""
        return _precision(self.program, len(self.data))


@lru_cache(256)
def _has_derivative(program: _Program, place: int, reverse: bool) -> bool:
    def derivative(*inputs: Array) -> Any:
        z, call = inputs[place], lambda z: program(*inputs[:place], z, *inputs[place + 1 :])
        if reverse:
            return jax.vjp(call, z)[1](z)
        # A `custom_vjp` objects only once its tangent is batched or compiled.
        return jax.vmap(lambda dz: jax.jvp(call, (z,), (dz,))[1])(z[None])

    try:
        with jax.enable_x64(program.has_x64):
            jax.make_jaxpr(derivative)(*(x.aval for x in program.jaxpr.invars))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@lru_cache(256)
def _precision(program: _Program, place: int) -> float:
    return coarsest_spacing(program.jaxpr, {program.jaxpr.invars[place]})


def stage(fn: Callable[..., Array], parameters: PyTree, *inputs: Any) -> Staged:
    """Trace `fn(parameters, *inputs)`, where `inputs` give only shapes and dtypes."""
    arrays, rest = eqx.partition(parameters, eqx.is_array)
    leaves, treedef = jax.tree.flatten(arrays)

    def call(leaves: list[Array], *inputs: Array) -> Array:
        return fn(eqx.combine(treedef.unflatten(leaves), rest), *inputs)

    closed = jax.make_jaxpr(call)(leaves, *map(on_this_mesh, inputs))
    if any(isinstance(x, jax.Ref) for x in [*closed.consts, *leaves]):
        raise TypeError(
            "A function of the problem uses a `jax.new_ref` from outside, but must be pure: "
            "read the reference first, as `value = ref[...]`, and use that."
        )
    # A derivative rule sees a traced Python number as a plain number, which Equinox's filters
    # would take for static. Copying makes it an array.
    is_plain = lambda x: eqx.is_array(x) and (x.ndim > 0 or is_concrete(x))
    consts = [x if is_plain(x) else jnp.copy(x) for x in closed.consts]
    data = [*consts, *leaves]
    return Staged(_Program(_without_constants(closed), len(data)), data)


def _without_constants(closed: Any) -> Jaxpr:
    """The constants become the first inputs, so that a cached program holds on to no data."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
