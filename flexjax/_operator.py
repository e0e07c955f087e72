"""What an operator declares about itself."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PyTree

from ._problem import Problem
from ._util.arrays import Matrix, Vector
from ._util.layout import Layout
from ._util.matrices import Pattern


class AbstractOperator(eqx.Module):
    """An F that tells the solvers its structure."""

    is_stated: ClassVar[bool] = True  # It is made of arrays alone, and runs none of a user's code.
    is_affine: ClassVar[bool] = False  # It is a matrix times z, plus a vector.
    is_bilinear: ClassVar[bool] = False
    is_fixed_point: ClassVar[bool] = False  # It is z − f(z).
    is_normal_form: ClassVar[bool] = False
    is_program: ClassVar[bool] = False  # It is the `Program` of a quadratic program.

    @property
    def shapes(self) -> PyTree:
        """The structure of z, with the length of each vector as its leaves, if it is known."""
        return None

    @property
    def has_constant_jacobian(self) -> bool:
        return self.is_affine or self.is_bilinear

    @property
    def has_dense_matrix(self) -> bool:
        """Whether F(z) = Mz + q, with a dense array as its attribute `M`."""
        return False

    @abc.abstractmethod
    def __call__(self, z: Any) -> PyTree: ...

    def on_vector(self, layout: Layout, z: Vector) -> Vector:
        return layout.flatten(self(layout.unflatten(z)))

    def offset(self) -> Vector:
        """The flat F at zero, if it `is_affine`."""
        raise NotImplementedError

    def jacobian(self, z: Vector) -> Matrix | None:
        """The dense Jacobian at a flat z. None leaves it to automatic differentiation."""
        return None

    def spread(self, sizes: Vector) -> Vector | None:
        """√Σⱼ(Jᵢⱼ sizesⱼ)² for each row i of a constant Jacobian J. None if J is not constant."""
        return None

    def with_multipliers(self, z0: PyTree) -> tuple["AbstractOperator", PyTree, PyTree] | None:
        """F, the prox and the start of a larger problem, whose z begins with this one's."""
        return None

    def pattern(self) -> Pattern | None:
        """The rows and columns of a sparse matrix's entries, if they can be read now."""
        return None

    def stages(self) -> Any:
        """The time step of each entry of z, if each meets only its own step and the next to it."""
        return None

    def entries(self) -> Vector:
        """The values that go with `pattern`."""
        raise NotImplementedError


class AbstractReduced(AbstractOperator):
    """It stands in for an F, so that a builder can still return a `Problem`."""

    inner: Problem
    needs_float64: ClassVar[bool] = False

    @property
    def is_singular(self) -> bool:
        """Whether `inner` is known to have an unknown with no curvature that no equation fixes."""
        return False

    @property
    def most_steps(self) -> int | None:
        """The default solver's limit, if it is lower than usual."""
        return None

    @abc.abstractmethod
    def read(self, value: PyTree) -> PyTree:
        """The user's value from that of `inner`."""

    def __call__(self, z: Any) -> PyTree:
        raise TypeError(
            "A problem from `correlated` or `from_cvxpy` is solved as a larger one, with "
            "multipliers, so it has no F on its own unknowns. Pass it to `flexjax.solve`."
        )
