"""The method of Lemke and Howson as a solver that a user can name, and its fallback.

The fallback is to walk again with another margin for rounding.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._flat.problem import FlatProblem
from ..._flex.solver import AbstractDirectSolver
from ..._jax.branches import blank_like
from ..._jax.ways import Way, in_turn
from ..._solution import Status
from ..._util.arrays import Count, Vector, eps, greatest, take
from ..._util.inputs import require
from ..base import Outcome, Request
from ..natural import AbstractNatural
from .complementary import walk
from .profiles import judged
from .zero_sum import paired

_MARGINS = np.array([1, 1 / 32, 8, 64])  # in multiples of the first


class LemkeHowson(AbstractDirectSolver):
    """Complementary pivoting (Lemke and Howson 1964), for a `normal_form` game of two players.

    It finds an exact Nash equilibrium, also of a game with ties, and is much faster than the
    default. But which equilibrium it finds depends on `label`, where the default finds the end of
    the logit path. It needs a temperature of 0. A step is a pivot. It ignores the start, and takes
    no `history`, `progress` or `Unrolled`.

    Args:
        label: The action that is dropped first, counted from 0 through both players' actions.
            An illegal one stands for the next that is legal. It may be traced, and `vmap` over it
            finds several equilibria.
    """

    label: Any = 0

    def validate(self, problem: FlatProblem) -> Any:
        if not is_exact_pair(problem):
            raise ValueError(
                "`LemkeHowson` needs a `normal_form` game of two players, at a temperature of 0 "
                "that is not traced. Use the default solver."
            )
        if np.ndim(self.label) or not jnp.issubdtype(jnp.result_type(self.label), np.integer):
            raise TypeError("`label` must be one whole number. For several, use `jax.vmap`.")
        count = problem.layout.size
        message = f"`label` must be from 0 to {count - 1}: the players have {count} actions in all."
        return require(lambda label: (label >= 0) & (label < count), self.label, message=message)


def is_exact_pair(problem: FlatProblem) -> bool:
    proxes = problem.proxes
    return problem.operator.is_normal_form and len(proxes) == 2 and proxes[0].is_constraint


class Bimatrix(AbstractNatural):
    label: Count
    on_cpu: ClassVar[Way] = staticmethod(in_turn)

    def attempt(self, problem: FlatProblem, z0: Vector, request: Request) -> Outcome:
        return by_lemke_howson(problem, self.label, request, jnp.int32(0))


def by_lemke_howson(problem: FlatProblem, label: Count, request: Request, steps: Count) -> Outcome:
    """`steps` have been taken already."""
    game: Any = problem.operator
    (m, n), k, dtype = game.shapes, max(game.shapes), game.payoffs.dtype
    square = lambda x: jnp.pad(x, [(0, k - size) for size in x.shape])
    payoffs = jnp.stack([square(game.payoffs[0]), square(game.payoffs[1].T)])
    size = greatest(jnp.abs(game.payoffs))
    is_valid = (label >= 0) & (label < m + n) & (size < jnp.inf) & jnp.isfinite(game.penalty)
    turns = (np.arange(m + n, dtype=np.int32) - label) % (m + n)
    label = lax.argmin(jnp.where(jnp.concatenate(game.legal), turns, m + n), 0, jnp.int32)
    start = (
        payoffs,
        paired(*game.legal),
        jnp.int32(label >= m),
        jnp.where(label < m, label, label - m),
    )
    margins = jnp.asarray(_MARGINS * (4 if dtype == np.float32 else 1024) * eps(payoffs), dtype)
    # A path this long is most likely a cycle, so only the later tries may go on further.
    lengths = jnp.asarray(min((m + n) ** 2, 2**20) * 8 ** np.arange(len(_MARGINS)), np.int32)

    def try_again(last: tuple[Outcome, Count]) -> tuple[Outcome, Count]:
        steps, tries = last[0].steps, last[1]
        most = jnp.minimum(take(lengths, tries), request.options.max_steps - steps)
        z, count = walk(*start, take(margins, tries), jnp.where(is_valid, most, 0))
        z = jnp.where(is_valid, jnp.concatenate([z[0, :m], z[1, :n]]), jnp.nan)
        return judged(problem, z, jnp.where(size > 0, size, 1), steps + count, request), tries + 1

    def goes_on(last: tuple[Outcome, Count]) -> Any:
        return (last[0].status == Status.STALLED.value) & (last[1] < len(_MARGINS))

    zeros = jnp.zeros(m + n, dtype)
    blank = blank_like(jax.eval_shape(lambda: judged(problem, zeros, size, steps, request)))
    first = blank._replace(status=jnp.int32(Status.STALLED.value), steps=steps), jnp.int32(0)
    return lax.while_loop(goes_on, try_again, first)[0]
