"""The derivative of any problem, from z = prox(z − γF(z)) on the piece of its solution."""

from .._flat.piece import Piece, factorised
from .._flat.problem import FlatProblem
from .._linalg.base import AbstractInverse, Linear
from .._linalg.sensitivity import sensitivity
from .._util.arrays import Count, Vector
from .base import AbstractKind


class AbstractNatural(AbstractKind):
    """The point is in the piece's units."""

    def value(self, problem: FlatProblem, point: Vector, piece: Piece) -> Vector:
        return piece.scaled(problem).times_units(point)

    def equations(self, problem: FlatProblem, point: Vector, piece: Piece) -> Vector:
        return piece.equations(problem, point)

    def linearise(self, problem: FlatProblem, point: Vector, piece: Piece) -> Linear:
        return piece.linearise(problem, point)

    def factorise(self, problem: FlatProblem, point: Vector, piece: Piece) -> AbstractInverse:
        return factorised(piece.scaled(problem), point, piece.step)[0]

    def examine(
        self, problem: FlatProblem, point: Vector, piece: Piece
    ) -> tuple[AbstractInverse, Count] | None:
        factor, system = factorised(piece.scaled(problem), point, piece.step)
        return factor, sensitivity(system, 0 * point, 0 * point).flatness
