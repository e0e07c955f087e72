"""Draw a family's instances, solve them as one batch, and judge each."""

import functools
import itertools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .family import Instance, probe
from .verdicts import VERDICTS, judge_gradient, judge_value

MAX_STEPS = 1000
# A compiled program holds thousands of memory mappings, and Linux allows a process 65,530.
_MOST_PROGRAMS = 8


class Outcome(NamedTuple):
    instance: Instance
    data: dict  # in the precision of the solve
    status: fx.Status
    value: np.ndarray
    gradient: dict
    value_verdict: str
    value_error: float
    gradient_verdict: str | None  # None where the gradient is not judged
    gradient_error: float


def trial(family, dtype=np.float32, count=100, seed=0):
    """An `Outcome` for each instance. A smaller count gives the first of the same instances."""
    dtype, route = np.dtype(dtype).type, family.route
    instances = _instances(family.draw, family.name, dtype, count, seed)
    data = [{name: np.asarray(x, dtype) for name, x in each.data.items()} for each in instances]
    shared = {name: data[0][name] for name in route.shared}
    own = {name: np.stack([x[name] for x in data]) for name in data[0] if name not in shared}
    units = np.array([instance.units for instance in instances], dtype)
    if _batched.cache_info().currsize > _MOST_PROGRAMS:
        _batched.cache_clear()
        jax.clear_caches()
    # Users of float32 have no float64, so the solver must not be able to lean on it.
    with jax.enable_x64(dtype == np.float64):
        gradients, (values, statuses) = _batched(route, family.solver)(own, shared, units)
    gradients, values = jax.tree.map(lambda x: np.asarray(x, float), (gradients, values))
    statuses, outcomes = map(fx.Status, np.asarray(statuses)), []
    for i, (instance, status, value) in enumerate(zip(instances, statuses, values, strict=True)):
        gradient = {name: x[i] for name, x in gradients.items()}
        verdicts = (
            *judge_value(instance, status, value, dtype, route.certifies),
            *judge_gradient(instance, status, value, gradient, dtype),
        )
        outcomes.append(Outcome(instance, data[i], status, value, gradient, *verdicts))
    return outcomes


def solve(route, data, solver=None, max_steps=MAX_STEPS, **options):
    """The `Solution` of one instance's data."""
    return fx.solve(route.state(data), data.get("z0"), solver, max_steps=max_steps, **options)


def counts(outcomes):
    """How often each verdict was given to values, and how often to gradients."""
    values, gradients = [x.value_verdict for x in outcomes], [x.gradient_verdict for x in outcomes]
    return [{name: given.count(name) for name in VERDICTS} for given in (values, gradients)]


@functools.lru_cache(64)  # Several routes take the same instances.
def _instances(draw, name, dtype, count, seed):
    """Those without a reference are replaced, since another batch size would compile again."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    drawn = itertools.islice(draw(rng, dtype), 2 * count + 10)
    instances = list(itertools.islice(filter(None, drawn), count))
    if len(instances) < count:
        raise RuntimeError(f"Most instances of {name!r} have no verified reference.")
    return instances


@functools.cache
def _batched(route, solver):
    def loss(varied, data, units):
        solution = solve(route, data | varied, solver)
        value = route.read(solution.value)
        weights = jnp.asarray(probe(len(value)), value.dtype) / units
        return jnp.sum(weights * value), (value, solution.status)

    def run(own, shared, units):
        varied = {name: own[name] for name in route.differentiated}
        if not varied:
            return {}, loss(varied, own | shared, units)[1]
        return jax.grad(loss, has_aux=True)(varied, own | shared, units)

    return jax.jit(jax.vmap(run, (0, None, 0)))
