"""Whether a matrix is positive semidefinite, at a cost that is small beside a solve's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._linalg.elimination import narrow_order
from .._util.arrays import eps
from .._util.inputs import is_sparse

_LARGEST_COPY = 4096**2  # entries in float64
_MOST_STEPS = 300


def _slack(P: Any, diagonal: Any) -> Any:
    """What to add to the diagonal, so that rounding leaves no eigenvalue below zero."""
    share = max(16 * eps(P) * P.shape[0] ** 0.5, 1e-6)
    return share * abs(diagonal) + float(jnp.finfo(P.dtype).tiny) ** 0.5


def is_convex(P: Any) -> Any:
    """For a dense P, which may be traced."""
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(P + jnp.diag(_slack(P, jnp.diagonal(P))))))


def require_convex(P: Any) -> None:
    values = np.asarray(P.data if is_sparse(P) else P)
    largest = float(max(values.max(initial=0), -values.min(initial=0)))
    if not 0 < largest < np.inf:
        return  # The solve reports data that is not finite.
    if is_sparse(P):
        matrix = sp.csr_array((values, tuple(np.asarray(P.indices).T)), P.shape, float)
        below, above = sp.tril(matrix, -1).count_nonzero(), sp.triu(matrix, 1).count_nonzero()
        matrix = (matrix + matrix.T) / 2
    else:
        matrix, (below, above) = values, la.bandwidth(values)
    if (below == 0) != (above == 0):
        raise ValueError(
            "`P` is triangular. Give the whole symmetric matrix: for one triangle T, that is "
            "T + Tᵀ less the diagonal of T."
        )
    slack = _slack(P, matrix.diagonal().astype(float))
    is_definite = _is_sparse_definite if is_sparse(P) else _is_dense_definite
    if is_definite(matrix, slack):
        return
    # The least shift that makes P definite is minus its least eigenvalue.
    low, high = float(slack.min()), 2 * largest * P.shape[0]
    while high > 1.05 * low:
        middle = low**0.5 * high**0.5
        low, high = (low, middle) if is_definite(matrix, middle) else (middle, high)
    raise ValueError(
        f"`P` has a negative eigenvalue, about {-(low + high) / 2:.2g} beside a largest entry of "
        f"{largest:.2g}, so the program is not convex. If that is rounding in the data, add "
        f"{1.1 * high:.2g} times the identity to `P`. To maximise, negate both `P` and `q`."
    )


def _is_dense_definite(P: Any, shift: Any) -> bool:
    twice = np.add(P, P.T, dtype=float if P.size <= _LARGEST_COPY else P.dtype, order="C")
    twice[np.diag_indices(len(P))] += 2 * shift
    factorise: Any = la.get_lapack_funcs("potrf", [twice])
    return factorise(twice.T, lower=True, overwrite_a=True, clean=False)[1] == 0


@np.errstate(over="ignore", invalid="ignore")
def _is_sparse_definite(P: Any, shift: Any) -> bool:
    """Exact if P can be ordered into a narrow band. Otherwise only False is certain."""
    size = P.shape[0]
    P = P + sp.diags_array(shift * np.ones(size))
    if (diagonal := P.diagonal()).min() <= 0:
        return False
    if (order := narrow_order(P, _LARGEST_COPY // size)) is not None:
        lower = sp.tril(P[order][:, order], format="coo")
        if (width := int(np.max(lower.row - lower.col)) + 1) * size <= _LARGEST_COPY:
            band = np.zeros((width, size), order="F")
            band[lower.row - lower.col, lower.col] = lower.data
            factorise: Any = la.get_lapack_funcs("pbtrf", [band])
            return factorise(band, lower=True, overwrite_ab=True)[1] == 0
    # Conjugate gradients meet negative curvature as soon as Lanczos's method would show it.
    rest, way, last = np.random.default_rng(0).normal(0, diagonal**0.5), 0.0, 1.0
    for _ in range(_MOST_STEPS):
        if (square := rest @ (rest / diagonal)) < 1e-20:
            break
        way = rest / diagonal + square / last * way
        if not (curvature := way @ (image := P @ way)) > 0:
            return False
        rest, last = rest - square / curvature * image, square
    return True
