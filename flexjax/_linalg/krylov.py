"""A solve that needs only products with the matrix."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Int

from .._schedule.batching import scheduled
from .._util.arrays import Flag, Vector, eps, irregular, norm
from .base import AbstractInverse, Linear

_PASSES = 3
_SOLVED, _LEAST_SQUARES = 1, 2  # why LSMR stopped, as in SciPy and Lineax


class Krylov(AbstractInverse):
    """LSMR (Fong and Saunders 2011). Unlike restarted GMRES it cannot stall on a rotation."""

    linearise: Callable[[], Linear]  # a pytree, which holds all the arrays that it needs
    max_steps: int = eqx.field(static=True)

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        return scheduled(_iterate, self, b, transposed)


class _Search(NamedTuple):
    x: Vector
    error: Vector
    accepted: Flag
    passes_left: Int[Array, ""]


def _iterate(krylov: Krylov, b: Vector, transposed: bool) -> Vector:
    precision, probe = eps(b), irregular(b)
    J = lx.FunctionLinearOperator(krylov.linearise(), jax.ShapeDtypeStruct(b.shape, b.dtype))
    J = J.T if transposed else J
    solver = lx.LSMR(rtol=precision, atol=0.0, max_steps=krylov.max_steps, conlim=1 / precision)
    gain = norm(J.mv(probe)) / norm(probe)
    tolerance = max(8 * precision, 1e-10)

    def refine(search: _Search) -> _Search:
        """LSMR's own test loosens as it goes on, so judge by the true residual, and repeat."""
        with jax.enable_x64(b.dtype == jnp.float64):  # Lineax's LSMR works in the default type.
            change, _, stats = solver.compute(solver.init(J, {}), search.error, {})
        x, stop = search.x + change, stats["istop"]
        error = b - J.mv(x)
        reach = jnp.minimum(tolerance * (gain * norm(x) + norm(b)), precision**0.4 * norm(b))
        solved = norm(error) <= reach
        settled = (stop == _SOLVED) & (norm(change) <= precision**0.5 * norm(x))
        least = (stop == _LEAST_SQUARES) & (norm(J.T.mv(error)) <= 32 * precision * norm(b))
        accepted = solved | settled | least
        return _Search(x, error, accepted, jnp.where(stop == _SOLVED, search.passes_left - 1, 0))

    start = _Search(jnp.zeros_like(b), b, jnp.array(False), jnp.int32(_PASSES))
    end = lax.while_loop(lambda search: ~search.accepted & (search.passes_left > 0), refine, start)
    return jnp.where(end.accepted, end.x, jnp.nan)
