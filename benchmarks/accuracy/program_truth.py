"""The truth about min ½zᵀPz + qᵀz with Ez = e, Gz ≤ g and lower ≤ z ≤ upper, once it is rounded.

An unsymmetric P stands for the variational inequality with F(z) = Pz + q.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import flexjax as fx

from . import exact
from .family import Instance, probe, rounded

# A gradient is judged only if every slack or its multiplier exceeds this, in natural units.
STRICT = 1e-2


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    E: np.ndarray
    e: np.ndarray
    G: np.ndarray
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def instance_of(program, dtype, guess=None, status=fx.Status.SUCCESS):
    """None, unless the rounded program is shown to have `status`. The `guess` is of z."""
    p = Program(*(rounded(x, dtype) for x in program))
    n, equations, rows = len(p.q), len(p.e), np.vstack([p.E, p.G])
    K = np.block([[p.P, rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
    lower = np.r_[p.lower, np.full(equations, -np.inf), np.zeros(len(p.g))]
    upper = np.r_[p.upper, np.full(len(rows), np.inf)]
    guess = np.zeros(n) if guess is None else rounded(guess, dtype)
    guess = np.r_[guess, np.zeros(equations), p.g - p.G @ guess < 1e-4]
    weights = np.r_[probe(n), np.zeros(len(rows))]
    found = exact.solve(K, np.r_[p.q, p.e, p.g], lower, upper, guess, weights)
    if found is None or _status_of(found.w, n) != status:
        return None
    if status != fx.Status.SUCCESS:
        return Instance(p._asdict(), status=status)

    z = found.w[:n]
    margins = np.where(found.is_free, np.minimum(found.w - lower, upper - found.w), abs(found.F))
    is_stable = margins.min() > STRICT and not found.is_loose[:n].any()
    pull = np.outer(found.adjoint[:n], z)
    gradient = dict(q=-found.adjoint[:n], P=-(pull + pull.T) / 2)
    if not found.is_loose.any():  # Moving one of several redundant rows has no derivative.
        gradient |= zip("eg", np.split(-found.adjoint[n:], [equations]), strict=True)
        in_rows = np.outer(found.adjoint[n:], z) - np.outer(found.w[n:], found.adjoint[:n])
        gradient |= zip("EG", np.split(in_rows, [equations]), strict=True)
    is_unique = is_stable or _is_definite(p.P)
    other_error = None if is_unique else partial(_objective_error, p, z)
    return Instance(p._asdict(), z, gradient if is_stable else None, other_error=other_error)


def _status_of(w, n):
    is_unbounded, is_infeasible = (any(abs(x) > exact.ENDLESS) for x in (w[:n], w[n:]))
    if is_unbounded:
        return None if is_infeasible else fx.Status.UNBOUNDED
    return fx.Status.INFEASIBLE if is_infeasible else fx.Status.SUCCESS


def _is_definite(P):
    roots = np.sqrt(np.diag(P))
    return roots.all() and np.linalg.eigvalsh((P + P.T) / np.outer(roots, roots))[0] > 1e-12


def _objective_error(p, solution, z):
    """In the objective or in any constraint, whichever is relatively worse."""
    objective = lambda z: z @ p.P @ z / 2 + p.q @ z
    size = max(abs(solution).max(), 1)
    excess = np.r_[abs(p.E @ z - p.e), p.G @ z - p.g]
    lengths = np.linalg.norm(np.vstack([p.E, p.G]), axis=1)
    broken = np.r_[excess / np.where(lengths > 0, lengths, 1), p.lower - z, z - p.upper].max()
    least = objective(solution)
    return max(abs(objective(z) - least) / max(abs(least), 1), broken / size)
