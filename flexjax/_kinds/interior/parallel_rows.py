"""How far nearly parallel constraints can move the solution.

The difference of two such rows is a constraint of its own. A point that is far from meeting it
has only a tiny error, and at a vertex the two rows look like any redundant pair. So the point
cannot show that it is wrong, and we look at the rows themselves.
"""

import jax.numpy as jnp
from jax import lax

from ..._flat.bounds import Active, Model
from ..._linalg.sparse import Sparse
from ..._util.arrays import Matrix, Scalar, Vector, divide, eps, greatest, irregular

_ROUNDINGS_OF_DATA = 2  # up to which two rows count as the same row
_PROBES = 8


def move_by_parallel_rows(
    model: Model, J: Matrix | Sparse, active: Active, violation: Vector
) -> Scalar:
    """Two active rows meet at a distance of about their `violation` over their angle.

    To find the closest pairs, we project each row on a few random vectors, and sort the results.
    """
    probe = lambda k: jnp.where(model.is_dual, 0, irregular(model.lower, k))
    images = lax.map(lambda k: J @ probe(k), jnp.arange(1, _PROBES + 1, dtype=jnp.int32))
    lengths = jnp.sqrt(jnp.mean(images**2, axis=0))
    directions = divide(images, jnp.copysign(lengths, images[0])[None])
    round_off = eps(images) * divide(abs(J) @ jnp.abs(probe(1)), lengths)
    noise = jnp.maximum(round_off, _ROUNDINGS_OF_DATA * model.data_eps)

    is_counted = model.is_dual & model.is_moving(active) & (lengths > 0)
    order = jnp.argsort(jnp.where(is_counted, directions[0], jnp.inf).astype(jnp.float32))
    angles = jnp.sqrt(jnp.mean(jnp.diff(directions[:, order]) ** 2, axis=0))
    differs = is_counted[order[1:]] & (angles > noise[order[1:]])
    of_pairs = violation[order[1:]] + violation[order[:-1]]
    return greatest(jnp.pad(jnp.where(differs, divide(of_pairs, angles), 0), (0, 1)))
