"""What a solve returns, and how it explains a failure."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._util.inputs import is_concrete


def register_for_export(kind: type, *templates: Any) -> None:
    """The class's static part is stored as the index of a template."""
    statics = [jax.tree.structure(x).node_data()[1] for x in templates]  # pyright: ignore
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"flexjax.{kind.__name__}",
        serialize_auxdata=lambda static: bytes([statics.index(static)]),
        deserialize_auxdata=lambda stored: statics[stored[0]],
    )


class Status(enum.IntEnum):
    """How a solve ended. Compare with `solution.status`, which is an integer array.

    Attributes:
        SUCCESS: The value is the solution, to the tolerance.
        MAX_STEPS: The steps ran out.
        NONFINITE: A NaN or infinity appeared, or a traced argument was invalid.
        STALLED: The iterates stopped improving, or the precision cannot pin the solution down.
        DIVERGED: The iterates or the residual ran away, or F has underflowed.
        INFEASIBLE: No point meets the constraints of a `quadratic_program`.
        UNBOUNDED: The objective of a `quadratic_program` has no least value.
        SADDLE: The first-order conditions hold, but a player gains by a small feasible move.
    """

    SUCCESS = 0
    MAX_STEPS = 1
    NONFINITE = 2
    STALLED = 3
    DIVERGED = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    SADDLE = 7


RUNNING = -1  # the status inside a loop that goes on


def first_ending(endings: dict[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    """The first status that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for ending, holds in reversed(endings.items()):
        status = jnp.where(holds, ending.value, status)
    return status


class ConvergenceWarning(UserWarning):
    """A solve that was not traced ended without success."""


class History(eqx.Module):
    """Arrays of length `max_steps`. Entry k is taken after step k + 1; NaN past the end.

    Attributes:
        residual: The certificate's residual.
        lyapunov: V at the iterate. NaN for a method that does not compute it.
        tau: The line search's τ; 0 is a plain extragradient step. NaN without one.
        f_evals: Evaluations of F so far.
        prox_evals: Evaluations of the prox so far.
    """

    residual: Float[Array, "*batch max_steps"]
    lyapunov: Float[Array, "*batch max_steps"]
    tau: Float[Array, "*batch max_steps"]
    f_evals: Float[Array, "*batch max_steps"]
    prox_evals: Float[Array, "*batch max_steps"]


_MESSAGES = {
    Status.SUCCESS: "The value is the solution, to the tolerance.",
    Status.NONFINITE: (
        "F returned a NaN or an infinity. Look for one in the data and `z0`, and for a 0/0 or "
        "log 0 in a loss's gradient at the start or the solution. Under `jit` or `vmap` an invalid "
        "argument, such as an empty box, also ends here."
    ),
    Status.INFEASIBLE: (
        "No point meets the constraints. The rows at which `value.multipliers` is not zero "
        "contradict each other or the bounds on z."
    ),
    Status.UNBOUNDED: (
        "The objective falls without end along a feasible direction. `value.z` is a feasible "
        "point. Look for a missing constraint, or a wrong sign in `q`."
    ),
    Status.SADDLE: (
        "Some player's loss curves downward at the value, so it is no equilibrium. Start from "
        "another point, and check the signs of the losses."
    ),
}


def explain(status: Status, solution: "Solution") -> str:
    """What a status means for this problem, and what to try, in at most three sentences."""
    if status in _MESSAGES:
        return _MESSAGES[status]
    parts = getattr(solution.value, "_fields", ())
    cause = (
        "there may be no solution, or F may not be monotone and smooth, which `flexjax.check` tests"
    )
    if solution._fixed_step:  # noqa: SLF001
        cause = "the fixed step may be too long, so leave out `lipschitz` and `step_size`"
    elif "multipliers" in parts:
        cause = "the program may be infeasible or unbounded, which `InteriorPoint` can prove"
    elif "ineq" in parts:
        cause = "the constraints may be infeasible, or the model may not be smooth"
    if status == Status.DIVERGED:
        negate = "" if "multipliers" in parts else " If F falls as z rises, negate it."
        return f"The iterates ran away, or to where F underflows: {cause}.{negate}"
    if status == Status.MAX_STEPS:
        advice = "If the residual is still falling, raise `max_steps` or loosen the tolerance."
        return f"The solver ran out of steps. {advice} If not, {cause}."
    is_single = solution.residual.dtype == np.float32
    remedy = "enable x64 and pass float64 data" if is_single else "loosen the tolerance"
    return (
        f"The solver stopped improving. If the residual is small, {solution.residual.dtype} cannot "
        f"pin this solution down, so {remedy}. If it is large, {cause}."
    )


class Solution(eqx.Module):
    """The result of `solve`. Under `jax.vmap` each array has one entry per member.

    Attributes:
        value: The answer, shaped like `z0`. It is an output of the prox, so it is
            feasible. After a failure it is the best point, except that a method without a
            factor returns its last one after `MAX_STEPS`.
        status: A `Status`, as an integer array.
        residual: ‖F(value) + ξ‖ for a true subgradient ξ of g at `value`.
        steps: The number of steps taken.
        f_evals: The number of evaluations of F. A Jacobian counts as one.
        prox_evals: The number of evaluations of the prox, over all players at once.
        history: A `History` if one was asked for, else `None`.
    """

    value: PyTree
    status: Int[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    f_evals: Int[Array, "*batch"]
    prox_evals: Int[Array, "*batch"]
    history: History | None
    _fixed_step: bool = eqx.field(static=True, repr=False)

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the status is `SUCCESS`."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line for each status in it."""
        if not is_concrete(self.status):
            return "The status is traced. Read `message` outside `jit` and `vmap`."
        statuses = np.asarray(self.status)
        lines = []
        for code, count in zip(*np.unique(statuses, return_counts=True), strict=True):
            status = Status(code)
            detail = (
                f"{count} of {statuses.size}" if statuses.ndim else f"residual {self.residual:.1e}"
            )
            advice = explain(status, self)
            lines.append(f"{status.name} ({detail}): {advice}")
        return "\n".join(lines)


def require_value(z: PyTree) -> None:
    if isinstance(z, Solution):
        raise TypeError("Pass `solution.value` here, not the whole `Solution`.")


_ARRAYS: list[Any] = [None] * 7
register_for_export(History, History(*_ARRAYS[:5]))
register_for_export(Solution, *(Solution(*_ARRAYS, _fixed_step=x) for x in (False, True)))
