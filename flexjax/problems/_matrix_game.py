"""Two-player zero-sum games."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._jax.sums import products
from .._operator import AbstractOperator
from .._problem import Problem
from .._util.arrays import Matrix, Vector
from .._util.inputs import is_sparse, real_array
from .._util.matrices import dense, from_entries, row_squares
from ._legal import legal_actions, penalty, simplex_at, uniform


class Bilinear(AbstractOperator):
    """F(x, y) = (Ay + a, −Aᵀx − b): the saddle point of xᵀAy + aᵀx + bᵀy."""

    A: Any
    a: Vector | float = 0.0
    b: Vector | float = 0.0
    is_bilinear: ClassVar[bool] = True

    @property
    def shapes(self) -> tuple[int, int]:
        return tuple(self.A.shape)

    def __call__(self, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        Ay, xA = products(self.A, *z)
        return Ay + self.a, -xA - self.b

    def jacobian(self, z: Vector) -> Matrix:
        A = dense(self.A)
        m, n = A.shape
        return jnp.block([[jnp.zeros((m, m), A.dtype), A], [-A.T, jnp.zeros((n, n), A.dtype)]])

    def spread(self, sizes: Vector) -> Vector:
        x, y = jnp.split(sizes, [self.shapes[0]])
        return jnp.sqrt(jnp.concatenate([row_squares(self.A, y), row_squares(self.A, x, 0)]))


class MatrixGame(Bilinear):
    """It remembers what the measures need of the user's game. The offsets bar illegal actions."""

    legal: tuple[Any, Any] | None = None
    sign: int = eqx.field(static=True, default=1)  # that turns A back into the user's matrix


def matrix_game(
    A: Any, *, temperature: ArrayLike = 0, maximize: bool = False, legal: Any = None
) -> Problem:
    """The game min over x, max over y, of xᵀAy. The value is the mixed strategies (x, y).

    Args:
        A: What the row player x pays the column player y. Dense or sparse.
        temperature: Above zero, each player also values the entropy of their strategy at
            this weight. The result is the logit equilibrium, which is unique and smooth
            in A.
        maximize: Whether the row player maximises xᵀAy instead.
        legal: A boolean vector for each player. An illegal action gets probability 0, and its
            payoffs, even NaN, affect nothing. So games of different sizes can share a batch.
    """
    A = real_array(A, "A")
    if A.ndim == 3 and len(A) == 2:
        raise ValueError(
            f"`A` must have 2 dimensions, but has shape {A.shape}. If these are the payoffs of "
            "two players, use `normal_form`. For a batch of games, use `jax.vmap`."
        )
    A, prox, sign = real_array(A, "A", ndim=2), simplex_at(temperature), -1 if maximize else 1
    A = -A if maximize else A
    if legal is None:
        start = uniform([np.ones(size) for size in A.shape], A.dtype)
        F = MatrixGame(A, sign=sign) if maximize else Bilinear(A)
        return Problem(F, (prox, prox), start=start)

    (rows, columns), is_playable = legal_actions(legal, A.shape)
    if is_sparse(A):
        i, j = A.indices.T
        payoffs = jnp.where(jnp.asarray(rows)[i] & jnp.asarray(columns)[j], A.data, 0)
        A = from_entries(payoffs, i, j, A.shape)
    else:
        A = payoffs = jnp.where(rows[:, None] & columns[None], A, 0)
    cost = jnp.where(is_playable, penalty(payoffs, prox), jnp.nan)
    F = MatrixGame(A, jnp.where(rows, 0, cost), jnp.where(columns, 0, -cost), (rows, columns), sign)
    return Problem(F, (prox, prox), start=uniform((rows, columns), payoffs.dtype))
