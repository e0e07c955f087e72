"""The reference for affine problems: 0 ∈ Kw + c + (the normal cone of a box), in 200 digits.

K is monotone, so K + δI is definite, and principal pivoting finds its one solution from any guess
of the active bounds. With δ = 1e-60 that is the least solution of the stated problem to far more
digits than float64 holds. If the stated problem has none, some entries are of the order of 1/δ.
"""

import decimal
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

DIGITS = 200
SHIFT = decimal.Decimal("1e-60")
NEGLIGIBLE = decimal.Decimal("1e-100")
ENDLESS = 1e35  # Only a division by the shift gives an entry this large.


class Exact(NamedTuple):
    w: np.ndarray
    F: np.ndarray  # Kw + c
    is_free: np.ndarray
    adjoint: np.ndarray  # minus the gradient of weights·w in c, while the same bounds hold
    is_loose: np.ndarray  # the entries that those bounds and the equations do not determine


def solve(K, c, lower, upper, guess, weights, most_pivots=400):
    """Starts from the bounds that `guess` touches. Gives None unless the conditions are met."""
    side = np.where(guess <= lower, -1, np.where(guess >= upper, 1, 0))
    with decimal.localcontext(prec=DIGITS):
        pattern, K = sp.csr_array(K != 0), _decimals(K)
        c, lower, upper = map(_decimals, (c, lower, upper))
        # A narrow band keeps the elimination of a sparse problem cheap.
        order = reverse_cuthill_mckee(pattern, symmetric_mode=False)
        fewest, patience = np.inf, 0
        for _ in range(most_pivots):
            free = order[side[order] == 0]
            w = np.where(side < 0, lower, np.where(side > 0, upper, 0))
            block = K[np.ix_(free, free)] + np.diag(np.full(len(free), SHIFT))
            w[free] = _eliminate(block, -(_product(K, pattern, w) + c)[free, None])[:, 0]
            F = _product(K, pattern, w) + c
            shifted, slack = F + SHIFT * w, NEGLIGIBLE * max(1, *abs(w))
            better = np.where(w < lower - slack, -1, np.where(w > upper + slack, 1, side))
            better[side * shifted > slack] = 0
            wrong = np.flatnonzero(better != side)
            if len(wrong) == 0:
                break
            # Changing every wrong bound is fast but can cycle. Changing the first cannot.
            fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
            changed = wrong if patience > 0 else wrong[:1]
            side[changed] = better[changed]
        else:
            return None
        if any(abs(shifted[free]) > slack):
            return None
        # A generic right-hand side is outside the range of a singular block, and so exposes it.
        sides = _decimals(np.c_[weights, np.random.default_rng(0).standard_normal(len(c))])
        responses = np.zeros(sides.shape)
        responses[free] = _eliminate(block.T, sides[free])
    adjoint, generic = responses.T
    return Exact(w.astype(float), F.astype(float), side == 0, adjoint, abs(generic) > ENDLESS)


def _decimals(x):
    result = np.zeros(x.shape, object)
    result[x != 0] = [decimal.Decimal(entry) for entry in x[x != 0].tolist()]
    return result


def _product(K, pattern, w):
    rows, columns = pattern.nonzero()
    result = np.zeros(len(w), object)
    np.add.at(result, rows, K[rows, columns] * w[columns])
    return result


def _eliminate(matrix, sides):
    """Gaussian elimination with row pivoting, which skips zeros."""
    n, table = len(matrix), np.hstack([matrix, sides])
    for k in range(n):
        rows = k + table[k:, k].nonzero()[0]
        pivot = rows[np.argmax(abs(table[rows, k]))]
        table[[k, pivot]] = table[[pivot, k]]
        rows = k + 1 + table[k + 1 :, k].nonzero()[0]
        columns = k + 1 + table[k, k + 1 :].nonzero()[0]
        table[k, columns] /= table[k, k]
        table[rows[:, None], columns] -= table[rows, k, None] * table[k, columns]
    for k in reversed(range(n)):
        rows = table[:k, k].nonzero()[0]
        table[rows, n:] -= table[rows, k, None] * table[k, n:]
    return table[:, n:]
