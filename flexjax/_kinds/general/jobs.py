"""The jobs of the general loop that need F's Jacobian.

They are to choose the units, to measure a point's distance to the solution, and to prepare
Newton's next step. They share one Jacobian and one factorisation, so that each is compiled once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._directions.newton import Newton, follow_aim, take_aim
from ..._flat.distance import evidence_from
from ..._flat.jacobians import newton_system, value_and_matrix
from ..._flat.piece import face_at, origin_of, prox_input
from ..._flat.point import Candidate, Evals, evals
from ..._flat.probing import slopes_at, slopes_from
from ..._flat.problem import FlatProblem
from ..._flat.scaling import Rescaling, rescale
from ..._linalg.base import AbstractInverse
from ..._linalg.sparse import with_plan
from ..._schedule.branches import unless
from ..._util.arrays import Count, Flag, Scalar, Vector, select
from .evidence import Entries
from .lent import Loan, loan_in
from .plan import Plan

NO_JOB, RENEW, MEASURE, PROPOSE = range(4)


class Measured(NamedTuple):
    distance: Scalar
    uncertainty: Scalar
    flatness: Count
    factor: AbstractInverse | None  # kept only for a derivative


class Work(NamedTuple):
    """What the jobs give. Each fills in its own part."""

    rescaling: Rescaling | None
    measured: Measured
    loan: Loan | None
    cost: Evals


class Jobs(NamedTuple):
    plan: Plan
    renews: bool  # whether the units are chosen inside the loop
    keeps_factor: bool

    def do(
        self,
        job: Count,
        problem: FlatProblem,
        state: Any,
        at: Candidate,
        entries: Entries,
        lent: Scalar,
        measured_before: Measured,
        is_first: Flag,
    ) -> Work:
        scaling, z = self.plan.scaling, at.value
        loan, step = loan_in(state), state.step_size.value
        no_news = Rescaling(z, jnp.array(False), jnp.zeros(z.shape, bool), jnp.int32(0))
        idle = Work(no_news if self.renews else None, measured_before, loan, evals(problem, 0, 0))

        def renew(slopes: Any) -> Work:
            found = rescale(problem, z, slopes, is_first)
            return idle._replace(rescaling=found, cost=evals(problem, 1 + found.f_evals, 0))

        def with_jacobian() -> Work:
            y = z if loan is None else jnp.where(job == PROPOSE, loan.path.y, z)
            F, jacobian = value_and_matrix(problem, y)
            if self.renews and scaling and scaling.dense:
                by_jacobian = lambda: renew(slopes_from(F, jacobian))  # pyright: ignore
                return lax.cond(job == RENEW, by_jacobian, lambda: with_factor(F, jacobian))
            return with_factor(F, jacobian)

        def with_factor(F: Vector, jacobian: Any) -> Work:
            aim, proposes = None, job == PROPOSE
            v, own_step = prox_input(problem, z, F, step), step
            if loan is not None:
                aim = take_aim(problem, state.point, loan.path, F)  # pyright: ignore
                v, own_step = select(proposes, (loan.path.y - aim.push, aim.step), (v, step))
            y_bar, face = face_at(problem, jacobian, v, own_step)
            shift = unless(proposes, 0 * z + (aim.path.mu if aim else 0), face.least_shift)
            inverse, solve = newton_system(problem, face.dP, face.jacobian, own_step, shift)
            cost = evals(problem, 1, 1 if aim is None else 2)

            def measure() -> Work:
                system, origin = face.system(solve, problem.is_dual), origin_of(problem, at, step)
                is_specks = (entries.evidence.error == 0) & (at.error != 0)
                evidence, found = evidence_from(
                    system, at, entries.terms, lent, lambda: origin, is_specks=is_specks
                )
                factor = with_plan(inverse, None) if self.keeps_factor else None
                measured = Measured(*jnp.stack(evidence[2:]), found.flatness, factor)  # pyright: ignore
                return idle._replace(measured=measured, cost=cost + evals(problem, 1, 1))

            def propose() -> Work:
                assert aim is not None
                d, path = follow_aim(problem, state.point, aim, face.jacobian, y_bar, solve)  # pyright: ignore
                cost = evals(problem, *Newton().evaluations(problem, path))
                return idle._replace(loan=Loan(path, d, jnp.array(True)), cost=cost)

            return measure() if aim is None else lax.cond(proposes, propose, measure)

        needs_jacobian = job != NO_JOB
        work = idle
        if self.renews and scaling and not scaling.dense:
            work = unless(job != RENEW, idle, lambda: renew(slopes_at(problem, z, False)))
            needs_jacobian &= job != RENEW
        if self.plan.factorise_from is None:
            return work
        return unless(~needs_jacobian, work, with_jacobian)
