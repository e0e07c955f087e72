"""The derivative of the exact solution, by the implicit function theorem."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._default import fits_dense
from .._flat.game import as_game
from .._flat.problem import FlatProblem
from .._flat.shield import jvp_if
from .._loop.attempt import attempt_then_run
from .._loop.driver import Outcome, Settings
from .._schedule.batching import require_no_batch_collective
from .._schedule.one_kernel import fits_one_kernel
from .._schedule.platform import full_precision
from .._solution import Status
from .._util.arrays import Flag, Vector
from .._util.inputs import require_count
from .base import AbstractAdjoint
from .logit import logit_tangent
from .piece import active_piece
from .tangent import Method, solve_linearised

_HAS_POINT = Status.SUCCESS.value, Status.MAX_STEPS.value, Status.STALLED.value


class Implicit(AbstractAdjoint):
    """Differentiates the equilibrium condition at the answer, with one linear solve.

    It serves every mode and order of derivative, and its memory does not grow with the
    steps. It assumes that the solve converged; for a truncated one use `Unrolled`. After
    a failure other than `MAX_STEPS` and `STALLED` the derivative is zero.

    Args:
        matrix_free: Whether to solve the linear system by iteration. By default, above
            2,048 unknowns, unless the solve had a sparse factor.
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
    return attempt_then_run(dataclasses.replace(problem, is_inline=is_inline), z0, settings)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple, *, adjoint: Implicit) -> tuple[Outcome, Outcome]:
    """At a solution r(z, θ) = 0, so (∂r/∂z) dz = −(∂r/∂θ) dθ."""
    problem, _, settings = primals
    with full_precision():
        outcome = _solve(*primals, adjoint=adjoint)
        tangent = jax.tree.map(lambda _: None, outcome)
        if not jax.tree.leaves(eqx.filter(tangents[0], eqx.is_array)):
            return outcome, tangent
        # A solve that ended so has no point worth linearising. Its derivative is zero, so that it
        # cannot spoil the rest of a batch.
        is_lost = ~jnp.isin(outcome.status, jnp.array(_HAS_POINT, jnp.int32))
        dz = _tangent(problem, tangents[0], outcome, is_lost, settings, adjoint)
    return outcome, tangent._replace(value=None if dz is None else jnp.where(is_lost, 0, dz))


def _tangent(
    problem: FlatProblem,
    tangent: FlatProblem,
    outcome: Outcome,
    is_lost: Flag,
    settings: Settings,
    adjoint: Implicit,
) -> Vector | None:
    # In the units of the solve, the prox's step tells the active constraints from the rest.
    step, units = lax.stop_gradient((outcome.step_size, outcome.units))
    matrix_free = not fits_dense(problem) if adjoint.matrix_free is None else adjoint.matrix_free
    game = as_game(problem)
    if game is not None and game.is_logit and not matrix_free:
        return logit_tangent(problem, tangent, outcome.value, step, is_lost)

    in_units = lambda problem: dataclasses.replace(problem, units=units)
    scaled = in_units(problem)
    z = scaled.over_units(outcome.value)
    piece = active_piece(*lax.stop_gradient((scaled, z)), step)
    if problem.operator.has_dense_matrix:
        # Gating the tangent of a shared matrix would copy it for each member. A finite z is enough.
        at = jnp.where(is_lost, 0, z)
        dF = eqx.filter_jvp(lambda problem: in_units(problem).F(at), (problem,), (tangent,))[1]
    else:
        dF = jvp_if(~is_lost, lambda problem: in_units(problem).F(z), (problem,), (tangent,))
    backward = lambda problem, F: in_units(problem).prox(piece.prox_input(z, F), step)
    b = jvp_if(~is_lost, backward, (problem, scaled.F(z)), (tangent, dF))
    if b is None:
        return None
    is_sparse = problem.sparsity is not None and adjoint.matrix_free is None
    how = Method(
        is_sparse, matrix_free, adjoint.max_steps, settings.may_share, settings.options.throw
    )
    return scaled.times_units(solve_linearised(scaled, z, piece, b, how))
