"""The derivative of the exact solution, by the implicit function theorem."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._default import fits_dense
from .._flat.problem import FlatProblem
from .._flat.shield import jvp_if
from .._loop.driver import Outcome, Settings, run
from .._schedule.batching import require_no_batch_collective, scheduled
from .._schedule.one_kernel import fits_one_kernel
from .._schedule.platform import full_precision
from .._solution import Status
from .._util.arrays import Vector
from .._util.inputs import require_count
from .base import AbstractAdjoint
from .piece import active_piece
from .tangent import solve_linearised


class Implicit(AbstractAdjoint):
    """Differentiates the equilibrium condition at the answer, with one linear solve.

    It serves every mode and order of derivative, and its memory does not grow with the
    steps. It assumes that the solve converged; for a truncated one use `Unrolled`. After
    `NONFINITE` or `DIVERGED` the derivative is zero.

    Args:
        matrix_free: Whether to solve the linear system by iteration. By default, above
            2,048 unknowns.
        max_steps: The most steps of that iteration, in each of up to three passes. If
            they do not suffice, the derivative is NaN, or an error with `throw=True`.
    """

    matrix_free: bool | None = eqx.field(default=None, kw_only=True, static=True)
    max_steps: int = eqx.field(default=20_000, kw_only=True, static=True)

    def __check_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 1)

    def run(self, problem: FlatProblem, z0: Vector, settings: Settings) -> Outcome:
        require_no_batch_collective(problem.user_programs)
        arrays, rest = eqx.partition((z0, settings), eqx.is_array)
        z0, settings = eqx.combine(lax.stop_gradient(arrays), rest)
        return _solve(problem, z0, settings, adjoint=self)


@eqx.filter_custom_jvp
def _solve(problem: FlatProblem, z0: Vector, settings: Settings, *, adjoint: Implicit) -> Outcome:
    is_inline = fits_one_kernel(z0.size, problem, problem.user_programs)
    return scheduled(run, dataclasses.replace(problem, is_inline=is_inline), z0, settings)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple, *, adjoint: Implicit) -> tuple[Outcome, Outcome]:
    """At a solution r(z, θ) = 0, so (∂r/∂z) dz = −(∂r/∂θ) dθ."""
    problem, _, settings = primals
    with full_precision():
        outcome = _solve(*primals, adjoint=adjoint)
        tangent = jax.tree.map(lambda _: None, outcome)
        if not jax.tree.leaves(eqx.filter(tangents[0], eqx.is_array)):
            return outcome, tangent
        # In the units of the solve, the prox's step tells the active constraints from the rest.
        step, units = lax.stop_gradient((outcome.step_size, outcome.units))
        scaled = lambda problem: dataclasses.replace(problem, units=units)
        z = scaled(problem).over_units(outcome.value)
        # A solve that ended so has no point worth linearising. Its derivative is zero, so that it
        # cannot spoil the rest of a batch.
        lost = (outcome.status == Status.NONFINITE.value) | (
            outcome.status == Status.DIVERGED.value
        )
        piece = active_piece(*lax.stop_gradient((scaled(problem), z)), step)
        forward_backward = lambda problem: piece.forward_backward(scaled(problem), z)
        b = jvp_if(~lost, forward_backward, (problem,), (tangents[0],))
        if b is None:
            return outcome, tangent
        matrix_free = (
            not fits_dense(problem) if adjoint.matrix_free is None else adjoint.matrix_free
        )
        dz = solve_linearised(
            scaled(problem),
            z,
            piece,
            b,
            matrix_free=matrix_free,
            max_steps=adjoint.max_steps,
            throw=settings.options.throw,
        )
    return outcome, tangent._replace(value=jnp.where(lost, 0, scaled(problem).times_units(dz)))
