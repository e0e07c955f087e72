"""A sampled test of what the solvers assume."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._flat.flatten import flatten
from .._flat.jacobians import has_forward_derivative
from .._flat.probing import slope_along
from .._flat.problem import FlatProblem
from .._jax.platform import full_precision
from .._losses import AbstractConstrained, owners_of
from .._problem import Problem
from .._util.arrays import Scalar, eps
from .._util.inputs import is_concrete, require_count
from .saddles import constrained_players_at_saddles, players_at_saddles

Points = Float[Array, "samples n"]
Pair = tuple[PyTree, PyTree]

_KRYLOV_SIZE = 24
_CENTRES = 4


@dataclass(frozen=True)
class Diagnosis:
    """What `check` found. Print it for a report. Sampling can disprove, never prove.

    Attributes:
        lipschitz: The steepest slope of F that was seen, a lower bound on L.
        monotonicity_witness: Points (u, v) with ⟨F(u) − F(v), u − v⟩ < 0, or `None`.
        prox_witness: Inputs (u, v) at which the prox with step `prox_step` is not firmly
            nonexpansive, so is not the prox of a convex function, or `None`.
        prox_step: The step at which the prox was tried.
        findings: One sentence for each fault.
    """

    lipschitz: float
    monotonicity_witness: Pair | None
    prox_witness: Pair | None
    prox_step: float
    findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.findings

    def __str__(self) -> str:
        lines = list(self.findings)
        if self.ok and self.monotonicity_witness is None:
            lines.append("No fault found: F looks monotone, and the prox valid.")
        elif self.ok:
            lines.append("No fault found. F is not monotone, but this kind of game need not be.")
        if self.lipschitz > 0:
            lines.append(f"The Lipschitz constant is at least {self.lipschitz:.4g}.")
        return "\n".join(lines)


def check(problem: Problem, z0: PyTree = None, *, samples: int = 64, seed: int = 0) -> Diagnosis:
    """Look near `z0` for evidence against monotonicity, `lipschitz` and the prox.

    Given a solution of a problem that is built from losses as `z0`, it also says whether a player
    sits at a saddle or a maximum of their own loss. Call it outside `jit`.

    Args:
        problem: What to check.
        z0: Where to look. By default `problem.start`.
        samples: How many random pairs of points to try.
        seed: For the random points.
    """
    require_count(samples, "samples", _CENTRES)
    with full_precision():
        flat, z0 = flatten(problem, z0)
        if not all(map(is_concrete, jax.tree.leaves((flat, z0)))):
            raise TypeError("`check` reads the numbers: call it outside `jit`, `vmap` and `grad`.")
        z = np.asarray(flat.layout.flatten(z0))
        owners = owners_of(problem.F, flat.layout.unflatten(jnp.asarray(z)))
        is_constrained = owners is not None and isinstance(problem.F, AbstractConstrained)
        is_local = is_constrained and flat.has_boxes and has_forward_derivative(flat)
        found = _diagnose(flat, z, samples, seed, is_local or flat.operator.is_normal_form)
        if owners is None or (is_constrained and not is_local):
            return found
        if is_local:
            players = constrained_players_at_saddles(problem, z0, found.lipschitz)
        else:
            players = players_at_saddles(flat, z, owners, found.lipschitz, seed)
        return dataclasses.replace(found, findings=(*map(_at_saddle, players[:5]), *found.findings))


def _at_saddle(player: int) -> str:
    return (
        f"Player {player} sits at a saddle or a maximum of their own loss, and would gain by "
        "moving: this is no Nash equilibrium. That loss is not convex in the player's own "
        "strategy. `measures.regret` from a nearby point shows how much."
    )


@eqx.filter_jit
def _F(problem: FlatProblem, points: Points) -> Points:
    return jax.lax.map(problem.F, points)


@eqx.filter_jit
def _prox(problem: FlatProblem, points: Points, step: Scalar) -> Points:
    return jax.lax.map(lambda v: problem.prox(v, step), points)


_slope_along = eqx.filter_jit(slope_along)


def _diagnose(
    problem: FlatProblem, z: np.ndarray, samples: int, seed: int, may_be_nonmonotone: bool
) -> Diagnosis:
    rng, dtype = np.random.default_rng(seed), z.dtype
    F = lambda points: np.asarray(_F(problem, jnp.asarray(points, dtype)), float)
    step = 0.5
    P = lambda points: np.asarray(
        _prox(problem, jnp.asarray(points, dtype), jnp.asarray(step, dtype)), float
    )
    noise = 100 * eps(z)
    as_pair = lambda u, v: tuple(problem.layout.unflatten(jnp.asarray(x, dtype)) for x in (u, v))
    findings = []
    if not np.isfinite(F(z[None])).all():
        findings.append("F is not finite at `z0`: look for NaN in the data, or start elsewhere.")

    size = np.sqrt(np.mean(np.nan_to_num(z, posinf=0, neginf=0) ** 2)) or 1.0
    radii = size * np.logspace(-2, 1, samples)[rng.permutation(samples), None]
    u, v = (z + radii * rng.standard_normal((samples, z.size)) for _ in range(2))
    u, v = u.astype(dtype).astype(float), v.astype(dtype).astype(float)
    Pu, Pv = P(u), P(v)
    if np.isfinite(z).all() and not np.isfinite([Pu, Pv]).all():
        findings.append("The prox returns NaN or infinity: check its parameters.")
    firm = _least_cosine(Pu - Pv, (u - Pu) - (v - Pv), noise * _length(u, v), noise * _length(u, v))
    prox_witness = None if firm is None else as_pair(u[firm], v[firm])
    if prox_witness is not None:
        findings.append(
            "The prox is not firmly nonexpansive (see `prox_witness`), so it is not the prox "
            "of a convex function. Is the set convex, and the projection exact?"
        )

    # Random pairs miss a few bad directions among many good ones; these search for them.
    centres = np.asarray([z, *Pu[: _CENTRES - 1]], dtype)
    searched = [_extreme_pairs(problem, centre, size * z.size**0.5, rng) for centre in centres]
    u = np.concatenate([Pu, *(pairs[0] for pairs in searched)])
    v = np.concatenate([Pv, *(pairs[1] for pairs in searched)])
    u, v = u.astype(dtype).astype(float), v.astype(dtype).astype(float)
    Fu, Fv = F(u), F(v)
    with np.errstate(all="ignore"):
        slopes = _length(Fu - Fv) / (_length(u - v) + noise * _length(u, v))
    lipschitz = float(np.max(slopes[np.isfinite(slopes)], initial=0))
    F_noise = noise * (_length(Fu, Fv) + lipschitz * _length(u, v))
    worst = _least_cosine(u - v, Fu - Fv, 0 * F_noise, F_noise)
    witness = None if worst is None else as_pair(u[worst], v[worst])
    if witness is not None and not may_be_nonmonotone:
        findings.append(
            "F is not monotone (see `monotonicity_witness`), so convergence is not guaranteed. "
            "Is each loss convex? In a saddle-point problem, is the maximiser's gradient negated?"
        )
    if problem.lipschitz is not None and lipschitz > 1.01 * problem.lipschitz:
        findings.append(f"`lipschitz` is {float(problem.lipschitz):.4g}, which is too small.")
    return Diagnosis(lipschitz, witness, prox_witness, step, tuple(findings))


def _length(*rows: np.ndarray) -> np.ndarray:
    return np.sum([np.linalg.norm(x, axis=1) for x in rows], axis=0)


def _least_cosine(
    a: np.ndarray, b: np.ndarray, a_error: np.ndarray, b_error: np.ndarray
) -> int | None:
    """The row where ⟨a, b⟩ is most clearly negative, beyond what rounding can explain."""
    with np.errstate(all="ignore"):
        allowed = _length(a) * b_error + _length(b) * a_error + a_error * b_error
        cosine = (np.sum(a * b, axis=1) + allowed) / (_length(a) * _length(b))
    cosine = np.where(np.isfinite(cosine), cosine, 0)
    return int(np.argmin(cosine)) if cosine.min() < 0 else None


def _extreme_pairs(
    problem: FlatProblem, centre: Any, size: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs along the steepest and the least monotone direction in a Krylov space of F."""
    at_centre, n, as_data = _F(problem, centre[None])[0], centre.size, centre.dtype.type
    basis, images, vector = np.zeros((0, n)), np.zeros((0, n)), rng.standard_normal(n)
    for _ in range(min(n, _KRYLOV_SIZE)):
        vector = vector / (np.linalg.norm(vector) or 1) + 1e-6 * rng.standard_normal(n) / n**0.5
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        probe = centre, at_centre, as_data(basis[-1]), as_data(size)
        vector = np.asarray(_slope_along(problem, *probe), float)
        if not np.isfinite(vector).all():  # the edge of F's domain: random pairs must do
            return np.zeros((0, n)), np.zeros((0, n))
        images = np.vstack([images, vector])
    projected = basis @ images.T
    least = np.linalg.eigh(projected + projected.T)[1][:, 0]
    steepest = np.linalg.eigh(images @ images.T)[1][:, -1]
    reach = eps(centre) ** 0.25 * size
    return centre + reach * np.stack([least, steepest]) @ basis, np.stack([centre, centre])
