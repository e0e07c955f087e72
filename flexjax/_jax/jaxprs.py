"""Look through a traced program."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

_LOOPS = "scan", "while"


def equations_in(jaxprs: Iterable[Any], inside: Callable = jaxprs_in_params) -> Iterator[Any]:
    """Every equation, at any depth. `inside` gives the programs among an equation's parameters."""
    seen, waiting = set(), list(jaxprs)
    while waiting:
        for eqn in waiting.pop().eqns:
            yield eqn
            inner = [x for x in inside(eqn.params) if id(x) not in seen]
            seen.update(map(id, inner))
            waiting += inner


def coarsest_spacing(jaxpr: Any, sources: set[Any]) -> float:
    """The largest machine epsilon among the floats that are computed from these inputs."""
    reached, spacing = set(sources), 0.0
    for eqn in jaxpr.eqns:
        marks = [not isinstance(x, Literal) and x in reached for x in eqn.invars]
        if not any(marks):
            continue
        reached.update(eqn.outvars)
        for inner in jaxprs_in_params(eqn.params):
            # A call passes its inputs on one for one. In a loop, any may come to depend on them.
            is_call = len(inner.invars) == len(marks) and eqn.primitive.name not in _LOOPS
            own = itertools.compress(inner.invars, marks) if is_call else inner.invars
            spacing = max(spacing, coarsest_spacing(inner, set(own)))
    dtypes = (getattr(x.aval, "dtype", bool) for x in reached)
    floats = [x for x in dtypes if jnp.issubdtype(x, jnp.floating)]
    return max(spacing, *(float(jnp.finfo(x).eps) for x in floats), 0.0)


def largest_array(jaxprs: Iterable[Any]) -> int:
    """The most entries of any array that the programs compute."""
    sizes = (getattr(x.aval, "size", 1) for eqn in equations_in(jaxprs) for x in eqn.outvars)
    return max(max(sizes, default=1), 1)
