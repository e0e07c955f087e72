"""A branch must give what `lax.cond` gives, and stay a branch in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from flexjax._jax.branches import either, unless

from ..helpers import close


def test_a_branch_runs_only_if_some_member_needs_it():
    calls = []

    def costly():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.ones(())

    run = jax.jit(jax.vmap(lambda x: unless(x < 0, x, costly)))
    close(run(jnp.array([-1.0, -2.0])), [-1, -2])
    jax.effects_barrier()
    assert not calls
    close(run(jnp.array([-1.0, 2.0])), [-1, 1])
    jax.effects_barrier()
    assert calls


def test_values_and_derivatives_agree_with_cond_in_nested_batches():
    def both(branch):
        member = lambda x, y: branch(x > 0, lambda: jnp.sin(x * y), lambda: x + y**2, x)
        run = jax.vmap(jax.vmap(jax.value_and_grad(member, (0, 1)), (0, None)), (None, 0))
        return run(np.array([-1.0, 0.5, 2.0]), np.array([0.3, -0.7]))

    close(both(either), both(lambda flag, yes, no, _: lax.cond(flag, yes, no)))


def test_no_member_gets_its_own_copy_of_shared_weights():
    W = np.eye(7)
    run = jax.vmap(lambda x: unless(x[0] > 0, x, lambda: W @ x))
    assert "5x7x7" not in jax.jit(run).lower(np.ones((5, 7))).as_text()
