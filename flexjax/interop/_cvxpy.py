"""Convex models from CVXPY (Diamond and Boyd 2016), which is the `cvxpy` extra."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._operator import AbstractReduced
from .._problem import Problem
from .._util.inputs import cast_floats, real_array, require, stated_dtype
from .._util.matrices import dense
from ..problems._convexity import is_convex
from ._conic import problem_of, reading
from ._reduction import reduce


def from_cvxpy(
    model: Any, parameters: Sequence[Any], variables: Sequence[Any]
) -> Callable[..., Problem]:
    """A function `build(*values)` that gives the `Problem` for these values of the parameters.

    The values may be traced, and derivatives reach them all. The solution's value is a tuple of
    the variables, each in its own shape. A model that reduces to a linear or quadratic program is
    solved as a `quadratic_program`, with its certificates. One with second-order, semidefinite or
    exponential cones goes to `ProxFLEX`. Either is solved in float64, and `solve` ignores a start.
    Only this call uses CVXPY.

    Args:
        model: A `cvxpy.Problem` that follows the rules of DPP, without integer variables.
        parameters: All the model's parameters, in the order in which `build` takes their values.
            Of the value of a symmetric one, only the symmetric part counts.
        variables: Those to return. They may be dual, as `constraint.dual_variables[0]`.
    """
    cp = _cvxpy()
    _require_convex_model(cp, model)
    parameters = _listed(parameters, "parameters", model.parameters())
    duals = [y for constraint in model.constraints for y in constraint.dual_variables]
    variables = _listed(variables, "variables", model.variables() + duals)
    if missing := [x.name() for x in model.parameters() if not any(x is y for y in parameters)]:
        raise ValueError(
            f"The model's parameter {missing[0]!r} is not in `parameters`. List it, or write its "
            "value into the model as a constant."
        )
    if not variables:
        raise ValueError("`variables` is empty: list at least one to return.")
    reduction, slots = reduce(cp, model, parameters, variables), list(map(_slot, parameters))
    shapes, read = tuple(x.shape for x in variables), reading(reduction)
    # JAX remembers an array's type as it first read it, so int64 would break a switch to x64.
    places = read.rows.astype(np.int32), read.columns.astype(np.int32)
    signs = np.repeat(
        [x.is_nonneg() - x.is_nonpos() for x in variables], [x.size for x in variables]
    )

    in_equations = reduction.A.columns[reduction.A.rows < reduction.equations]
    is_linear = len(np.union1d(reduction.P.rows, in_equations)) < reduction.A.shape[1]

    def build(*values: Any) -> Problem:
        if len(values) != len(slots):
            names = ", ".join(slot.name for slot in slots)
            raise TypeError(
                f"The model takes {len(slots)} values ({names}), but was given {len(values)}."
            )
        dtype, pairs = stated_dtype(*values), zip(slots, values, strict=True)
        inner = problem_of(reduction, [slot.checked(value, dtype) for slot, value in pairs], dtype)
        F = Modelled(inner, *places, read.coefficients.astype(dtype), signs, shapes, is_linear)
        return Problem(F, start=tuple(np.zeros(shape, dtype) for shape in shapes))

    return build


class Modelled(AbstractReduced):
    """The variables are a sparse matrix times the reduction's unknown and multipliers."""

    rows: Any
    columns: Any
    coefficients: Any
    signs: Any  # that the entries are declared to have, or 0
    variables: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # their shapes
    has_linear_unknown: bool = eqx.field(static=True)
    needs_float64: ClassVar[bool] = True

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"has_linear_unknown": False} | state)  # Version 0.3 did not store it.

    @property
    def is_singular(self) -> bool:
        return self.has_linear_unknown

    @property
    def most_steps(self) -> int | None:
        """Newton's method needs tens of steps on a small model with cones that has a solution."""
        inner: Any = self.inner.F
        return 500 if not inner.is_program and len(inner.q) <= 512 else None

    def read(self, value: PyTree) -> tuple[Array, ...]:
        terms = self.coefficients * jnp.concatenate([x.ravel() for x in value])[self.columns]
        x = jnp.zeros(len(self.signs), terms.dtype).at[self.rows].add(terms)
        # A row holds only to rounding, but a user may take the root of a `nonneg` variable.
        x -= lax.stop_gradient(jnp.where(self.signs.astype(x.dtype) * x < 0, x, 0))
        parts = lax.split(x, [math.prod(shape) for shape in self.variables])
        return tuple(x.reshape(shape) for x, shape in zip(parts, self.variables, strict=True))


class _Slot(NamedTuple):
    """What a parameter asks of its value. CVXPY relied on this when it reduced the model."""

    name: str
    shape: tuple[int, ...]
    lower: Any
    upper: Any
    is_symmetric: bool
    curvature: int  # 1 if it is positive semidefinite, −1 if negative

    def checked(self, value: Any, dtype: np.dtype) -> Array:
        """The value as a vector. An invalid one raises, or is NaN if it is traced."""
        value = cast_floats(real_array(value, self.name), dtype)
        if value.shape != self.shape:
            raise ValueError(
                f"The parameter {self.name!r} has shape {self.shape}, but its value has shape "
                f"{value.shape}. For a batch, use `jax.vmap`."
            )
        value, is_valid = value if isinstance(value, np.ndarray) else dense(value), True
        value = (value + value.mT) / 2 if self.is_symmetric else value
        if np.isfinite(self.lower).any() or np.isfinite(self.upper).any():
            lower, upper = (np.broadcast_to(x, self.shape).astype(dtype) for x in self[2:4])
            message = f"The value of {self.name!r} breaks the sign or the bounds that it declares."
            is_valid &= require(lambda x: ~((x < lower) | (x > upper)), value, message=message)
        if self.curvature:
            is_definite = is_convex(lax.stop_gradient(self.curvature * value))
            message = f"The value of {self.name!r} is not semidefinite, as it declares."
            is_valid &= require(lambda x: x, is_definite, message=message)
        return (value if is_valid is True else value + jnp.where(is_valid, 0, jnp.nan)).ravel()


def _slot(parameter: Any) -> _Slot:
    marks = parameter.attributes
    lower, upper = parameter.bounds or (-np.inf, np.inf)
    lower = np.maximum(lower, 0) if parameter.is_nonneg() else lower
    upper = np.minimum(upper, 0) if parameter.is_nonpos() else upper
    curvature = bool(marks["PSD"]) - bool(marks["NSD"])
    is_symmetric = bool(marks["symmetric"] or curvature)
    return _Slot(parameter.name(), parameter.shape, lower, upper, is_symmetric, curvature)


def _cvxpy() -> Any:
    try:
        import cvxpy  # pyright: ignore[reportMissingImports]
    except ImportError as error:
        raise ImportError("`from_cvxpy` needs CVXPY: `pip install cvxpy`.") from error
    version = cvxpy.__version__  # pyright: ignore[reportPrivateImportUsage]
    if tuple(map(int, version.split(".")[:2])) < (1, 9):
        raise ImportError(f"`from_cvxpy` needs CVXPY 1.9 or later, not {version}.")
    return cvxpy


def _require_convex_model(cp: Any, model: Any) -> None:
    if not isinstance(model, cp.Problem):
        raise TypeError(f"`model` must be a `cvxpy.Problem`, not {type(model).__name__}.")
    if model.is_mixed_integer():
        raise ValueError("The model has integer or boolean variables, so it is not convex.")
    if any(x.is_complex() for x in [*model.variables(), *model.parameters()]):
        raise ValueError("The model has complex leaves. State their real and imaginary parts.")
    if not model.is_dcp():
        raise ValueError("The model is not DCP, so CVXPY cannot tell that it is convex.")


def _listed(leaves: Any, name: str, known: list) -> list:
    if not isinstance(leaves, list | tuple):
        raise TypeError(f"`{name}` must be a list of the model's {name}.")
    for place, leaf in enumerate(leaves):
        if not any(leaf is x for x in known):
            raise ValueError(
                f"`{name}[{place}]`, which is {leaf}, is not among the model's {name}."
            )
        if any(leaf is x for x in leaves[:place]):
            raise ValueError(f"`{name}` holds {leaf} twice.")
    return list(leaves)
