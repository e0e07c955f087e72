"""The derivative of the exact solution, by the implicit function theorem.

A kind states equations r(z, θ) = 0 that hold at its solution, so (∂r/∂z) dz = −(∂r/∂θ) dθ. Stated
as a `custom_linear_solve`, this one rule gives every mode and order of derivative.
"""

import dataclasses
from functools import partial
from numbers import Real
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._flat.problem import FlatProblem
from .._jax.batching import require_no_batch_collective
from .._jax.platform import full_precision
from .._jax.sharing import is_known_of_all
from .._kinds.base import AbstractKind, Outcome, Request
from .._kinds.tangent import MOST_ITERATIONS, Iteration, Linearised, may_need_second_try
from .._solution import Status
from .._util.arrays import Vector, all_finite, divide
from .._util.inputs import require_count
from .base import AbstractAdjoint
from .failures import isolated, nan_if

_HAS_POINT = Status.SUCCESS.value, Status.MAX_STEPS.value, Status.STALLED.value, Status.SADDLE.value
_FAILED = (
    "The linear solve for the derivative failed. The problem may be too ill-conditioned for this "
    "precision. Otherwise raise `Implicit(max_steps=...)`, try `Implicit(matrix_free=False)`, or "
    "check that F is differentiable at the solution."
)


class Implicit(AbstractAdjoint):
    """Differentiates the equilibrium condition at the answer, with one linear solve.

    It serves every mode and order of derivative, and its memory does not grow with the
    steps. It assumes that the solve converged; for a truncated one use `Unrolled`, or
    `if_failed="estimate"`.

    Args:
        matrix_free: Whether to solve the linear system by iteration. By default it is iterated
            first if the solve held no factor, and factorised only where that fails.
        rtol: The residual at which that iteration ends, relative to the right-hand side. By
            default 4e-6 in float32 and 1e-10 in float64.
        max_steps: The most steps of that iteration. If they do not suffice, the derivative is NaN,
            or an error with `throw=True`.
        if_failed: The derivative of a solve that did not succeed: `"nan"`, `"zero"`, or an
            `"estimate"`. That takes the returned point for a solution, if it has one, and the best
            iterate of a linear solve that ran out of steps. A zero cotangent always gives zero, so
            a loss that is masked by `success` has a finite gradient.
    """

    matrix_free: bool | None = eqx.field(default=None, kw_only=True, static=True)
    rtol: float | None = eqx.field(default=None, kw_only=True, static=True)
    max_steps: int = eqx.field(default=MOST_ITERATIONS, kw_only=True, static=True)
    if_failed: Literal["estimate", "zero", "nan"] = eqx.field(
        default="nan", kw_only=True, static=True
    )

    def __setstate__(self, state: dict) -> None:
        """Older pickles lack these fields, and keep the behaviour that they were stored with."""
        for name, value in ({"if_failed": "estimate", "rtol": None} | state).items():
            object.__setattr__(self, name, value)

    def __check_init__(self) -> None:
        if self.if_failed not in ("estimate", "zero", "nan"):
            raise ValueError(
                f'`if_failed` must be "estimate", "zero" or "nan", but is {self.if_failed!r}.'
            )
        require_count(self.max_steps, "max_steps", 1)
        if self.rtol is not None and not (isinstance(self.rtol, Real) and 0 < self.rtol < 1):
            raise ValueError(
                f"`rtol` must be a plain number between 0 and 1, but is {self.rtol!r}."
            )

    def run(
        self, kind: AbstractKind, problem: FlatProblem, z0: Vector, request: Request
    ) -> Outcome:
        require_no_batch_collective(problem.user_programs)
        return _differentiable((problem, kind, z0, request), adjoint=self)


@eqx.filter_custom_jvp
def _differentiable(inputs: tuple, *, adjoint: Implicit) -> Outcome:
    problem, kind, z0, request = inputs
    return kind.solve(problem, z0, request)


@_differentiable.def_jvp
@full_precision()
def _differentiable_jvp(
    primals: tuple, tangents: tuple, *, adjoint: Implicit
) -> tuple[Outcome, Outcome]:
    ((problem, kind, z0, request),), change = primals, tangents[0][0]
    moves = bool(jax.tree.leaves(eqx.filter(change, eqx.is_array)))
    keeps_factor = request.keeps_factor or (moves and not adjoint.matrix_free)
    inputs = problem, kind, z0, dataclasses.replace(request, keeps_factor=keeps_factor)
    outcome, dz = _differentiable(inputs, adjoint=adjoint), None
    if moves:
        held = outcome._replace(
            history=None, factor=None if adjoint.matrix_free else outcome.factor
        )
        # Outside `jit`, the linear solve's second try is compiled only if a member can need it.
        is_safe = held.factor is not None and is_known_of_all(~may_need_second_try(held))
        dz = _tangent(problem, change, kind, held, adjoint, is_safe, request.options.throw)
    outcome = outcome if request.keeps_factor else outcome._replace(factor=None)
    return outcome, jax.tree.map(lambda _: None, outcome)._replace(point=dz)


@eqx.filter_jit
def _tangent(
    problem: FlatProblem,
    change: FlatProblem,
    kind: AbstractKind,
    outcome: Outcome,
    adjoint: Implicit,
    is_safe: bool,
    throw: bool,
) -> Vector | None:
    # Nothing of a failed solve is linearised, unless an estimate is wanted. Its NaN could otherwise
    # reach the rest of a batch through shared data, even from a cotangent of zero.
    has_failed, is_estimate = (
        outcome.status != Status.SUCCESS.value,
        adjoint.if_failed == "estimate",
    )
    has_point = (
        jnp.isin(outcome.status, jnp.array(_HAS_POINT, jnp.int32)) if is_estimate else ~has_failed
    )
    gate = lambda x: jnp.where(has_point, x, 0)
    at = gate(outcome.point), outcome.active_set
    still = jax.tree.map(lambda _: None, at)
    (problem, (point, active_set)), (gated, _) = isolated(has_point, (problem, at), (change, still))
    b = eqx.filter_jvp(
        lambda problem: kind.equations(problem, point, active_set), (problem,), (gated,)
    )[1]
    if b is None:
        return None

    arrays, rest = eqx.partition((kind, problem, outcome._replace(point=point)), eqx.is_array)
    frozen = eqx.combine(lax.stop_gradient(arrays), rest)
    iteration = Iteration(adjoint.matrix_free, adjoint.rtol, adjoint.max_steps, is_estimate)
    system = Linearised(*frozen, iteration=iteration, needs_no_second_try=is_safe)
    linear_solve = system.kind.linear_solve(system)

    def solve(_: object, b: Vector, transposed: bool) -> Vector:
        # Solving for a unit b keeps tiny cotangents accurate, and a zero one exactly zero.
        size = jnp.max(jnp.abs(b))
        x = size * linear_solve(divide(b, size), transposed)
        # A solve that has failed says so already, and its derivative must spoil no other member's.
        x = jnp.where(has_failed & ~all_finite(x) & all_finite(b), 0, x)
        x = jnp.where(jnp.all(b == 0), 0, x)
        return eqx.error_if(x, ~all_finite(x) & all_finite(b), _FAILED) if throw else x

    dz = lax.custom_linear_solve(
        kind.linearise(problem, point, active_set),
        -gate(b),
        partial(solve, transposed=False),
        partial(solve, transposed=True),
    )
    return gate(dz) + nan_if(has_failed, change, dz) if adjoint.if_failed == "nan" else gate(dz)
