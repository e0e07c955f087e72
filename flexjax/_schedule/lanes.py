"""Run a batch in lanes: the members lie along the last axis, and are stepped together.

This is `jax.vmap` with two differences. With the members last, a CPU's vector unit and a GPU's
threads read neighbouring numbers, however small each member's arrays are. And a branch stays a
branch: it runs only if some member needs it, and a loop only while some member that entered it
goes on. `vmap` runs both sides of every `cond`, and every loop inside them.

What does not depend on the member is computed once, as under `vmap`.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, Bool

from .branches import unless
from .lane_rules import equation_in_lanes, evaluate_equation, with_lanes

T = TypeVar("T")
Mask = Bool[Array, " lanes"]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}


@jax.jit
def for_any_lane(goes_on: Array) -> Array:
    """The test of a loop whose body changes nothing once the test has failed.

    In lanes such a loop can run for all members while it runs for any, and so need not copy its
    state in each round to shield those that have finished.
    """
    return goes_on


def in_lanes(member: Callable[..., T], batched: Sequence[bool], *leaves: Array) -> T:
    """`member` over the first axis of the leaves that are `batched`, as `jax.vmap` gives it."""
    width = next(x.shape[0] for x, b in zip(leaves, batched, strict=True) if b)
    one = [jax.ShapeDtypeStruct(x.shape[b:], x.dtype) for x, b in zip(leaves, batched, strict=True)]
    closed, shapes = jax.make_jaxpr(member, return_shape=True)(*one)
    inputs = [jnp.moveaxis(x, 0, -1) if b else x for x, b in zip(leaves, batched, strict=True)]
    lanes = _Lanes(width)
    results = lanes.run(closed, inputs, None, [True] * len(closed.out_avals))
    return jax.tree.structure(shapes).unflatten([jnp.moveaxis(x, -1, 0) for x in results])


def _in_lanes(values: Sequence[Any], variables: Sequence[Any]) -> list[bool]:
    """A value differs between members if it has one more axis than the program says."""
    pairs = zip(values, variables, strict=True)
    return [np.ndim(x) > len(getattr(v.aval, "shape", ())) for x, v in pairs]


def _is_for_any_lane(eqn: Any) -> bool:
    is_marked = eqn.primitive.name == "jit" and eqn.params["name"] == "for_any_lane"
    return is_marked and eqn.outvars[0].aval.ndim == 0


class _Lanes:
    """An interpreter of jaxprs. `active` marks the members whose results count; None is all."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.varying = cache(self._varying)

    def run(
        self, closed: Any, inputs: Sequence[Any], active: Mask | None, spread: Sequence[bool] = ()
    ) -> list[Any]:
        """The results. Those that `spread` marks get a lane axis even if they need none."""
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
        read = lambda v: v.val if isinstance(v, Literal) else known[v]
        for eqn in jaxpr.eqns:
            results = self._equation(jaxpr, eqn, list(map(read, eqn.invars)), active)
            known.update(zip(eqn.outvars, results, strict=True))
        return self._spread(list(map(read, jaxpr.outvars)), jaxpr.outvars, spread)

    def _spread(self, values: Sequence[Any], variables: Any, wanted: Sequence[bool]) -> list[Any]:
        rows = itertools.zip_longest(values, _in_lanes(values, variables), wanted)
        return [with_lanes(x, self.width) if want and not has else x for x, has, want in rows]

    def _equation(self, jaxpr: Any, eqn: Any, values: list[Any], active: Mask | None) -> Any:
        name, varies = eqn.primitive.name, _in_lanes(values, eqn.invars)
        if not any(varies):
            return evaluate_equation(jaxpr, eqn, *values)
        if _is_for_any_lane(eqn):
            return [jnp.any(values[0] if active is None else values[0] & active)]
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], values, active)
        if name == "cond":
            return self._cond(eqn, values, varies, active)
        if name == "while":
            return self._while(eqn, values, varies, active)
        if name == "scan" and "num_carry" in eqn.params:
            return self._scan(eqn, values, varies, active)
        return equation_in_lanes(jaxpr, eqn, values, varies, self.width)

    def _cond(self, eqn: Any, values: list[Any], varies: list[bool], active: Mask | None) -> Any:
        index, *inputs = values
        spread = self._outputs(eqn, tuple(varies))
        run = lambda branch, active=active: lambda: self.run(branch, inputs, active, spread)
        branches = eqn.params["branches"]
        if platforms := eqn.params.get("branches_platforms"):
            pairs = zip(branches, platforms, strict=True)
            return lax.platform_dependent(
                **{n: run(b) for b, ns in pairs for n in ns or ["default"]}
            )
        if not varies[0]:
            return lax.switch(index, list(map(run, branches)))
        results = [jnp.zeros((*v.aval.shape, self.width), v.aval.dtype) for v in eqn.outvars]
        for k, branch in enumerate(branches):
            chosen = index == k if active is None else active & (index == k)
            merged = lambda: _where(chosen, run(branch, chosen)(), results)  # noqa: B023
            is_cheap = not getattr(branch, "jaxpr", branch).eqns
            results = merged() if is_cheap else unless(~jnp.any(chosen), results, merged)
        return results

    def _while(self, eqn: Any, values: list[Any], varies: list[bool], active: Mask | None) -> Any:
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        a, b = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        spread = self._outputs(eqn, tuple(varies))
        start = self._spread(values[b:], eqn.invars[b:], spread)
        stops_apart = self._stops_apart(test, (*varies[:a], *spread))
        holds = lambda carry: self.run(test, [*values[:a], *carry], active, [stops_apart])[0]
        step = lambda carry, active: self.run(body, [*values[a:b], *carry], active, spread)
        if not stops_apart:
            return lax.while_loop(holds, lambda carry: step(carry, active), start)

        def step_those_going(pair: tuple[list[Any], Mask]) -> tuple[list[Any], Mask]:
            carry, going = pair
            members = jnp.any(going, axis=tuple(range(going.ndim - 1)))
            carry = _where(going, step(carry, members), carry)
            return carry, going & holds(carry)

        going = holds(start)
        going = going if active is None else going & jnp.broadcast_to(active, going.shape)
        return lax.while_loop(lambda pair: jnp.any(pair[1]), step_those_going, (start, going))[0]

    def _scan(self, eqn: Any, values: list[Any], varies: list[bool], active: Mask | None) -> Any:
        a, count = eqn.params["num_consts"], eqn.params["num_carry"]
        spread = self._outputs(eqn, tuple(varies))

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(eqn.params["jaxpr"], [*values[:a], *carry, *rows], active, spread)
            return results[:count], results[count:]

        start = self._spread(values[a : a + count], eqn.invars[a : a + count], spread[:count])
        options = {key: eqn.params[key] for key in ("length", "reverse")}
        carry, rows = lax.scan(step, start, values[a + count :], **options)
        return [*carry, *rows]

    def _varying(self, closed: Any, inputs: tuple[bool, ...]) -> tuple[bool, ...]:
        """Which results of a program differ between members, found without tracing it."""
        jaxpr = getattr(closed, "jaxpr", closed)
        found = set(itertools.compress(jaxpr.invars, inputs))
        of = lambda variables: tuple(not isinstance(v, Literal) and v in found for v in variables)
        for eqn in jaxpr.eqns:
            found.update(itertools.compress(eqn.outvars, self._outputs(eqn, of(eqn.invars))))
        return of(jaxpr.outvars)

    def _outputs(self, eqn: Any, varies: tuple[bool, ...]) -> tuple[bool, ...]:
        name, params, everything = eqn.primitive.name, eqn.params, (True,) * len(eqn.outvars)
        if not any(varies) or _is_for_any_lane(eqn):
            return (False,) * len(eqn.outvars)
        if name in _CALLS:
            return self.varying(params[_CALLS[name]], varies)
        if name == "cond" and not varies[0]:
            each = (self.varying(branch, varies[1:]) for branch in params["branches"])
            return tuple(map(any, zip(*each, strict=True)))
        if name == "while":
            a, count = params["cond_nconsts"], len(eqn.outvars)
            carry = self._settled(params["body_jaxpr"], varies[a:], params["body_nconsts"], count)
            stops_apart = self._stops_apart(params["cond_jaxpr"], varies[:a] + carry)
            return everything if stops_apart else carry
        if name == "scan" and "num_carry" in params:
            return self._settled(params["jaxpr"], varies, params["num_consts"], params["num_carry"])
        return everything

    def _stops_apart(self, test: Any, varies: tuple[bool, ...]) -> bool:
        """A loop that `vmap` has been through tests an array, for the first axes of its carry."""
        return self.varying(test, varies)[0] or test.out_avals[0].ndim > 0

    def _settled(self, body: Any, varies: tuple[bool, ...], start: int, count: int) -> tuple:
        """The same for a loop's body, whose first `count` results return as inputs at `start`."""
        results, carry = self.varying(body, varies), varies[start : start + count]
        wider = tuple(a or b for a, b in zip(carry, results, strict=False))
        if wider == carry:
            return carry + results[count:]
        return self._settled(body, varies[:start] + wider + varies[start + count :], start, count)


def _where(mask: Mask, new: list[Any], old: list[Any]) -> list[Any]:
    spread = lambda x: lax.broadcast_in_dim(mask, x.shape, (*range(mask.ndim - 1), x.ndim - 1))
    return [a if a is b else lax.select(spread(a), a, b) for a, b in zip(new, old, strict=True)]
