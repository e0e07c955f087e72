"""Every lane rule must give what `jax.vmap` gives, in every type that its primitive takes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core.primitives import add_jaxvals_p

from flexjax._schedule import lane_rules
from flexjax._schedule.lanes import in_lanes

DTYPES = [bool, np.int8, np.int32, np.uint32, jnp.bfloat16, np.float32, np.float64, np.complex64]
UNARY = "abs exp exp2 floor is_finite log log1p logistic neg sign sqrt square stop_gradient tanh"
BINARY = "add div eq ge gt le lt max min mul ne pow rem sub"
REDUCTIONS = "reduce_and reduce_max reduce_min reduce_or reduce_sum"
first = lambda f, *args, **options: lambda a, b: f(a, *args, **options)
CASES = {
    **{name: first(getattr(lax, name)) for name in UNARY.split()},
    **{name: getattr(lax, name) for name in BINARY.split()},
    **{name: first(getattr(lax, name), (0,)) for name in REDUCTIONS.split()},
    "add_any": add_jaxvals_p.bind,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "not": first(lax.bitwise_not),
    "convert_element_type": first(lax.convert_element_type, np.complex128),
    "copy": first(jnp.copy),
    "integer_pow": first(lax.integer_pow, 3),
    "select_n": lambda a, b: lax.select(a[0, 0] == b[0, 0], a, b),
    "argmax": first(lax.argmax, 0, np.int32),
    "argmin": first(lax.argmin, 1, np.int32),
    "concatenate": lambda a, b: lax.concatenate([a, b], 1),
    "cumsum": first(lax.cumsum, 1),
    "rev": first(lax.rev, (1,)),
    "split": first(lax.split, (1, 2), 1),
    "squeeze": lambda a, b: lax.squeeze(a[:1], (0,)),
    "reduce": lambda a, b: lax.reduce(a, np.ones((), a.dtype), lambda x, y: lax.max(x, y), (1,)),
    "broadcast_in_dim": first(lax.broadcast_in_dim, (3, 2, 3), (0, 2)),
    "reshape": lambda a, b: (lax.reshape(a, (9,)), lax.reshape(a, (9,), (1, 0))),
    "dot_general": lambda a, b: (
        lax.dot(a, b),
        lax.dot(a[0], b[1]),
        lax.dot_general(a, b, (((0,), (1,)), ((1,), (0,)))),
        lax.dot_general(a, b, (((), ()), ((), ()))),
    ),
    "dynamic_slice": lambda a, b: lax.dynamic_slice_in_dim(a, jnp.sum(a == b), 2),
    "gather": lambda a, b: a[(a == b).astype(np.int32)[0]],
    "pad": lambda a, b: lax.pad(a, b[0, 0], [(1, 0, 1), (0, 2, 0)]),
    "slice": first(lax.slice, (0, 1), (2, 3)),
    "transpose": first(lax.transpose, (1, 0)),
}


def test_every_rule_has_a_case():
    assert CASES.keys() >= lane_rules._ENTRYWISE | lane_rules._ALONG_AXES | lane_rules._ANY_AXIS


def is_defined(name, x):
    if name in ("argmax", "argmin", "ge", "gt", "le", "lt") and x.dtype.kind == "c":
        return False
    try:
        jax.eval_shape(CASES[name], x, x)
    except (TypeError, ValueError):
        return False
    return True


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_rule_agrees_with_vmap(dtype):
    rng = np.random.default_rng(0)
    # Products of these overflow int8, and round in bfloat16.
    a, b = rng.integers(0, 2, (2, 4, 3, 3)) if dtype is bool else rng.integers(1, 30, (2, 4, 3, 3))
    a, b = (x.astype(dtype) for x in (a + 1j * b if dtype is np.complex64 else a, b))
    names = [name for name in CASES if is_defined(name, a[0])]
    assert len(names) > 25
    member = lambda a, b: {name: CASES[name](a, b) for name in names}
    both = lambda a, b, shared: (member(a, b), member(a, shared))
    found = jax.jit(partial(in_lanes, both, [True, True, False]))(a, b, b[0])
    expected = jax.jit(jax.vmap(both, (0, 0, None)))(a, b, b[0])
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (x.dtype, x.shape) == (y.dtype, y.shape), path
        x, y = np.asarray(x).astype(complex), np.asarray(y).astype(complex)
        rtol = 1e-6 if dtype in (np.float32, np.complex64) else 1e-14
        np.testing.assert_allclose(x, y, rtol, err_msg=str(path))
