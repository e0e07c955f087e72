"""Compiled code is reused where it can be, is never stale, and holds no data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax import Problem

from ..helpers import close


def root(t, z0=0.0, **options):
    return fx.solve(fx.Problem(lambda z, t: z**3 + z - t, args=(t,)), z0, **options).value


@pytest.mark.slow
def test_a_derivative_rule_that_reads_a_changed_global():
    state = {}

    @jax.custom_vjp
    def scaled(z):
        return state["a"] * z

    scaled.defvjp(lambda z: (scaled(z), None), lambda _, g: (state["a"] * g,))
    F = lambda z, t: scaled(z) - t
    root = lambda t: fx.solve(fx.Problem(F, args=(t,)), np.zeros(2), fx.EG()).value[0]
    for a in (2.0, 5.0):
        state["a"] = jnp.full(2, a)
        close(jax.grad(root)(1.0), 1 / a)


def test_a_projection_that_reads_a_changed_global():
    state = {}
    prox = fx.prox.Projection(jax.tree_util.Partial(lambda v: jnp.minimum(v, state["cap"])))
    problem = fx.Problem(lambda z: z - 5, prox)
    for cap in (1.0, 3.0):
        state["cap"] = jnp.array(cap)
        close(fx.solve(problem, 0.0, fx.EG()).value, cap)


def test_regret_of_losses_that_read_a_changed_global():
    state = {}
    game = fx.problems.nash([lambda z, i=i: (z[i] - state["aim"][i]) ** 2 for i in range(2)])
    for aim in (1.0, 4.0):
        state["aim"] = jnp.full(2, aim)
        close(fx.measures.regret(game, (1.0, 1.0)), np.full(2, (aim - 1) ** 2))


def test_a_rule_on_a_parameter_that_reads_a_changed_global():
    state = {}

    @jax.custom_jvp
    def weighted(t):
        return t

    weighted.defjvp(lambda primals, tangents: (primals[0], state["gain"] * tangents[0]))
    F = lambda z, t: z - weighted(t)
    root = lambda t: fx.solve(fx.Problem(F, args=(t,)), 0.0, fx.EG()).value
    for state["gain"] in (2.0, 5.0):
        close(jax.grad(root)(1.0), state["gain"])


M, Q, ANSWER = [[2, 1], [-1, 2]], [-4, -3], np.array([1.0, 2.0])


@pytest.mark.slow
def test_new_data_compiles_nothing_and_is_never_stale(caplog):
    def calls(t):
        q = t * np.array(Q, float)
        by_builder = fx.solve(fx.problems.affine(M, q)).value
        by_args = fx.solve(Problem(lambda z, t: z - t, args=(t,)), 0.0).value
        by_closure = fx.solve(Problem(lambda z: jax.nn.softplus(z) + q), [0, 0]).value
        return by_builder, by_args, np.logaddexp(0, by_closure)

    calls(0.5)
    with jax.log_compiles():
        for t in np.linspace(0.6, 1, 100).tolist():
            close(calls(t), (t * ANSWER, t, -t * np.array(Q)))
    assert not [record for record in caplog.records if "Compiling" in record.message]

    state = {"t": 1.0}
    problem = Problem(lambda z: z - state["t"])
    fx.solve(problem, 0.0, fx.EG())
    state["t"] = 2.0
    close(fx.solve(problem, 0.0, fx.EG()).value, 2.0)


def test_a_reference_from_outside_is_refused():
    target = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="read the reference first"):
        fx.solve(fx.Problem(lambda z: z - target[...]), jnp.zeros(2), fx.EG())
    with pytest.raises(TypeError, match="read the reference first"):
        fx.solve(fx.Problem(lambda z, t: z - t[...], args=(target,)), jnp.zeros(2), fx.EG())
