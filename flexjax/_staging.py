"""Trace a user's function into a program and its data.

Closed-over values become pytree leaves, so derivatives and `vmap` reach them. The
function is traced on every call and compiled code is looked up by what it computes. So a
new closure over new data compiles nothing, and an old closure over a changed global
never gets a stale answer.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, PyTree

# These parameters hold derivative and batching rules, wrapped anew on each trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})


class _Program:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr, source: list[Any]) -> None:
        self.jaxpr = jaxpr
        self._source = source  # kept alive, because the key may hold its ids
        self._has_rules = False
        equations = self._describe_jaxpr(jaxpr, cached=False)
        # Rules cannot be compared, so the functions that brought them stand in.
        self._key = (equations, self._describe(source) if self._has_rules else None)
        self._hash = hash(self._key)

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
        return (*rows, tuple(map(name, jaxpr.outvars)))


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
        return eval_jaxpr(self.program.jaxpr, [], *self.data, *inputs)[0]


def stage(fn: Callable[..., Array], parameters: PyTree, *inputs: Any) -> Staged:
    """Trace `fn(parameters, *inputs)`, where `inputs` give only shapes and dtypes."""
    arrays, rest = eqx.partition(parameters, eqx.is_array)
    leaves, treedef = jax.tree.flatten(arrays)

    def call(leaves: list[Array], *inputs: Array) -> Array:
        return fn(eqx.combine(treedef.unflatten(leaves), rest), *inputs)

    closed = jax.make_jaxpr(call)(leaves, *inputs)
    consts = [x if eqx.is_array(x) else jnp.asarray(x) for x in closed.consts]
    # The constants become inputs, so that the cached program holds on to no data.
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Staged(_Program(jaxpr, [treedef, *jax.tree.leaves(rest)]), [*consts, *leaves])
