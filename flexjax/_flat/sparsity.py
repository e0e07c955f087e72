"""Find the pattern of F's Jacobian before the solve is compiled, and plan its factorisation.

An operator with a sparse matrix states its pattern. For a user's function we take the Jacobian's
columns at a random point, with random numbers in place of traced data. Where time steps meet only
their neighbours, every third step is taken at once. An entry that happens to vanish at that point
is missed. That only slows a solve: answers and derivatives are judged with F itself.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.core import eval_context

from .._linalg.elimination import Indices, plan_elimination
from .._util.arrays import Matrix, Vector
from .._util.inputs import is_concrete, is_float
from .jacobians import has_forward_derivative
from .problem import FlatProblem, Sparsity

_SMALLEST = 128  # unknowns, up to which a dense factor is as quick
_LARGEST_STATED, _LARGEST_PROBED = 500_000, 50_000
_DENSEST = 0.1
_COLUMNS_AT_ONCE = 64
_MOST_PRODUCT_ENTRIES = 20_000_000
_PLANS_KEPT = 4

_plans: dict[Hashable, Sparsity | None] = {}


def with_sparsity(problem: FlatProblem, may_probe: bool) -> FlatProblem:
    """The problem with a plan, if its pattern is known now and a sparse factor would pay."""
    size = problem.layout.size
    if size <= _SMALLEST or not all(prox.is_entrywise for prox in problem.proxes):
        return problem
    found, pattern = None, problem.operator.pattern()
    has_stages = problem.operator.stages() is not None
    # The plan needs these marks in NumPy, and `problem.is_dual` is traced on a large problem.
    is_dual = np.concatenate([np.full(b.layout.size, b.prox.is_dual) for b in problem.blocks])
    if pattern is not None and size <= _LARGEST_STATED:
        key = tuple(map(_digest, (*pattern, is_dual)))
        found = _cached(key, lambda: _planned(*pattern, is_dual, None))
    elif (may_probe or has_stages) and not problem.operator.is_stated and size <= _LARGEST_PROBED:
        leaves, structure = jax.tree.flatten(problem.operator)
        # Traced integers may be indices, which decide the pattern. In a game over time they are
        # mostly counters, and a wrong guess can miss only entries within a step.
        has_stand_in = lambda x: is_float(x) or (has_stages and x.dtype.kind in "biu")
        if all(is_concrete(x) or has_stand_in(x) for x in leaves) and has_forward_derivative(
            problem
        ):
            key = structure, _digest(is_dual), *map(_support, leaves)
            found = _cached(key, lambda: _probed(problem, is_dual))
    return dataclasses.replace(problem, sparsity=found)


def _cached(key: Hashable, make: Callable[[], Sparsity | None]) -> Sparsity | None:
    found = _plans.pop(key) if key in _plans else make()
    _plans[key] = found
    for old in list(_plans)[:-_PLANS_KEPT]:
        _plans.pop(old, None)
    return found


def _digest(x: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(x).tobytes()).digest()


def _support(x: Any) -> Hashable:
    """What the pattern can depend on: indices, and which numbers are zero."""
    if not is_concrete(x) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return x.shape
    return _digest(np.asarray(x) != 0 if is_float(x) else np.asarray(x))


def _planned(rows: Indices, columns: Indices, is_dual: np.ndarray, colours: Any) -> Sparsity | None:
    is_sparse = len(rows) <= _DENSEST * is_dual.size**2
    plan = (
        plan_elimination(rows, columns, is_dual.size, is_dual, colours is not None)
        if is_sparse
        else None
    )
    if plan is None:
        return None
    return Sparsity(
        plan, colours, np.arange(0 if colours is None else colours.max() + 1, dtype=np.int32)
    )


@eqx.filter_jit
def _reached(problem: FlatProblem, z: Vector, groups: Any, first: Any) -> Matrix:
    """For each of some groups of columns, the rows in which any of them has an entry."""
    push = lambda k: jax.jvp(problem.F, (z,), (jnp.where(groups == k, z, 0),))[1] != 0
    return jax.lax.map(push, first + jnp.arange(_COLUMNS_AT_ONCE, dtype=jnp.int32))


def _entries(problem: FlatProblem, groups: Indices) -> tuple[Indices, Indices] | None:
    """The rows and the groups of the Jacobian's entries. None if there are too many."""
    size, rng = problem.layout.size, np.random.default_rng(0)
    draw = lambda x: rng.uniform(0.1, 0.9, x.shape).astype(x.dtype)
    operator = jax.tree.map(lambda x: x if is_concrete(x) else draw(x), problem.operator)
    stand_in, z = FlatProblem(operator, (), None, problem.layout), draw(problem.layout.vector)
    found, count = [], 0
    with eval_context():
        stand_in, groups = jax.device_put((stand_in, groups.astype(np.int32)))
        for first in range(0, int(np.max(np.asarray(groups))) + 1, _COLUMNS_AT_ONCE):
            marks = _reached(stand_in, z, groups, np.int32(first))
            found.append(first * size + np.flatnonzero(marks))
            count += len(found[-1])
            if count > min(_DENSEST * size**2, _MOST_PRODUCT_ENTRIES):
                return None
    columns, rows = np.divmod(np.concatenate(found), size)
    return rows, columns


def _entries_over_time(problem: FlatProblem, stages: Indices) -> tuple[Indices, Indices] | None:
    """Every step gets the entries that any step has shown, so a term that sets in late is seen."""
    horizon = stages.max() + 1
    table = np.argsort(stages, kind="stable").reshape(horizon, -1)  # from a step and a slot to z
    slots = np.argsort(table.ravel()) % table.shape[1]
    if (found := _entries(problem, 3 * slots + stages % 3)) is None:
        return None
    rows, (others, phases) = found[0], np.divmod(found[1], 3)
    lags = (phases - stages[rows] + 1) % 3 - 1
    own, others, lags = np.unique([slots[rows], others, lags], axis=1)
    times = np.arange(horizon)[:, None]
    exists = (times + lags >= 0) & (times + lags < horizon)
    return table[times, own][exists], table[(times + lags) % horizon, others][exists]


def _probed(problem: FlatProblem, is_dual: np.ndarray) -> Sparsity | None:
    size, stages = problem.layout.size, problem.operator.stages()
    found = (
        _entries(problem, np.arange(size))
        if stages is None
        else _entries_over_time(problem, stages)
    )
    if found is None:
        return None
    (rows, columns), count = found, len(found[0])
    # A monotone Jacobian's pattern is nearly symmetric, and the diagonal costs nothing.
    pattern = sp.csr_array((np.ones(count, bool), (rows, columns)), (size, size))
    pattern = pattern + pattern.T + sp.eye_array(size, dtype=bool, format="csr")
    colours = _colours(pattern, _MOST_PRODUCT_ENTRIES // size)
    rows, columns = pattern.nonzero()
    return None if colours is None else _planned(rows, columns, is_dual, colours)


def _colours(pattern: sp.csr_array, most: int) -> Indices | None:
    """Columns of one colour share no row, so one product finds them (Curtis, Powell, Reid 1974)."""
    size = len(pattern.indptr) - 1
    is_taken, colours = np.zeros((size, min(most, size) + 1), bool), np.zeros(size, np.int32)
    for j in np.argsort(-np.diff(pattern.indptr), kind="stable"):
        rows = pattern.indices[pattern.indptr[j] : pattern.indptr[j + 1]]
        colours[j] = np.argmin(is_taken[rows].any(axis=0))
        if colours[j] == most:
            return None
        is_taken[rows, colours[j]] = True
    return colours
