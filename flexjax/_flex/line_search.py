"""The line search that FLEX, I-FLEX and Prox-FLEX share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._flat.candidate import Evals, evals
from .._flat.problem import FlatProblem
from .._jax.branches import unless
from .._util.arrays import Flag, Scalar, Vector, all_finite, square_norm
from .lyapunov import Point, extragradient
from .point_method import nowhere, ratio_at
from .step_size import StepSize


class Acceptance(NamedTuple):
    """When a trial z(τ) = (1 − τ)w + τ(z + d) is accepted."""

    rho: Any  # τ = 1 needs V ≤ ρ²V(z); with None it is tested like the other τ
    sigma: Any  # the others need V ≤ V(z) − σD(z)
    beta: Any  # they are β, β², …
    backtracks: int
    strong_monotonicity: Any = None


class Found(NamedTuple):
    point: Point
    tau: Scalar
    ratio: Scalar
    cost: Evals


def _reported(trial: Point) -> Scalar:
    """A FLEX trial does not measure F's slope, so it gives γ no reason to shrink or to grow."""
    return jnp.full_like(trial.merit, 0.5) if trial.extragradient is None else ratio_at(trial)


def line_search(
    problem: FlatProblem,
    point: Point,
    d: Vector,
    rule: Acceptance,
    step_size: StepSize,
    visit: Callable[[FlatProblem, Vector, Scalar], tuple[Point, Evals]],
) -> Found:
    """Return the first trial that passes, else the extragradient step w with τ = 0."""
    step, merit = point.step_size, point.merit
    scalar = lambda x: jnp.asarray(x, step.dtype)
    # Traced once, however many trials are unrolled.
    at = jax.jit(lambda z: visit(problem, z, step))

    def attempt(z: Vector, tau: Any, bound: Scalar, usable: Flag, spent: Evals) -> Any:
        trial, cost = unless(~usable, (nowhere(point), evals(problem, 0, 0)), lambda: at(z))
        trial = replace(trial, z=z)  # The same z, but one that has not passed through `cond`.
        # V is a measure of progress only where γ is short enough. NaN fails both tests.
        ratio = ratio_at(trial)
        passed = usable & (trial.merit <= bound) & step_size.trusts(ratio, 1.0)
        return passed, Found(trial, scalar(tau), _reported(trial), spent + cost)

    proposal = point.z + d
    usable = all_finite(proposal) & step_size.trusts(ratio_at(point))
    # A batch may run a trial that this member skips, and the user's F must not see a NaN of ours.
    proposal = jnp.where(usable, proposal, point.z)

    def backtrack(spent: Evals) -> Found:
        eg, cost = extragradient(problem, point)
        decrease = (1 - step_size.bound**2) * eg.gap
        if rule.strong_monotonicity is not None:
            decrease += 2 * step * rule.strong_monotonicity * square_norm(eg.w - point.z)
        bound = merit - rule.sigma * decrease

        def descend(power: int, spent: Evals) -> Found:
            if power > rule.backtracks:
                trial, cost = at(eg.w)
                return Found(trial, scalar(0), ratio_at(trial), spent + cost)
            tau = rule.beta**power
            z = (1 - tau) * eg.w + tau * proposal
            passed, found = attempt(z, tau, bound, usable, spent)
            return unless(passed, found, lambda: descend(power + 1, found.cost))

        go = lambda: descend(0 if rule.rho is None else 1, spent + cost)
        if not step_size.adapts:
            return go()
        # Where γ is too long, w means nothing: stay, so that γ can shrink.
        stay = Found(nowhere(point), scalar(0), eg.ratio, spent + cost)
        found = unless(~step_size.trusts(eg.ratio), stay, go)
        # A FLEX trial does not measure F's slope, so it reports the one seen here.
        return found._replace(ratio=eg.ratio) if point.extragradient is None else found

    nothing = evals(problem, 0, 0)
    if rule.rho is None:
        return backtrack(nothing)
    passed, found = attempt(proposal, 1, rule.rho**2 * merit, usable, nothing)
    return unless(passed, found, lambda: backtrack(found.cost))
