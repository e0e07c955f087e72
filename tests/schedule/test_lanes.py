"""Lanes must give what `jax.vmap` gives, and keep a branch a branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from flexjax._schedule.lanes import in_lanes

from ..helpers import close


def halvings(x):
    return lax.while_loop(lambda c: c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (jnp.abs(x), 0))[1]


def loops_and_branches(A, x, shared):
    branches = [lambda: A @ x, lambda: shared @ x + halvings(x[0]).astype(float), lambda: x]
    y = lax.switch(halvings(x[1]) % 3, branches)
    return lax.scan(lambda c, row: (c + row @ y, c), 0.0, shared), jax.vmap(halvings)(y)


def linear_algebra(A, x, shared):
    products = A @ A.T + shared @ A
    return jnp.linalg.solve(products, x), jnp.sort(x)[jnp.argmax(A[0])], jnp.cumsum(A, 1), shared[0]


@pytest.mark.parametrize("member", [loops_and_branches, linear_algebra])
def test_lanes_agree_with_vmap(member):
    rng = np.random.default_rng(0)
    data = [jnp.asarray(rng.standard_normal(shape)) for shape in ((4, 4, 4), (4, 4), (4, 4))]
    in_blocks = jax.jit(lambda *data: in_lanes(member, [True, True, False], *data))
    close(in_blocks(*data), jax.vmap(member, (0, 0, None))(*data), 1e-10)


def test_a_branch_runs_only_if_some_member_needs_it():
    calls = []

    def costly():
        jax.debug.callback(lambda: calls.append(1))
        return 1.0

    run = jax.jit(lambda x: in_lanes(lambda x: lax.cond(x > 0, costly, lambda: x), [True], x))
    close(run(jnp.array([-1.0, -2.0])), [-1, -2])
    jax.effects_barrier()
    assert not calls
    close(run(jnp.array([-1.0, 2.0])), [-1, 1])
    jax.effects_barrier()
    assert calls


def test_a_loop_in_a_branch_waits_only_for_the_members_that_took_it():
    count_down = lambda x: lax.while_loop(lambda x: x != 0, lambda x: x - 1, x)
    member = lambda x: lax.cond(x >= 0, count_down, lambda x: x, x)
    close(in_lanes(member, [True], jnp.array([3.0, -0.5])), [0, -0.5])


def test_the_number_of_lanes_may_be_symbolic():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    exported = jax.export.export(jax.jit(lambda x: in_lanes(halvings, [True], x)))(shape)
    close(exported.call(np.array([0.15, 1.0, 0.05])), [1, 4, 0])
