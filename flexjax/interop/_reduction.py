"""CVXPY's reduction of a model to min ½xᵀPx + qᵀx with Ax + b in a cone (Agrawal and others 2019).

For a DPP model these data are affine in the parameters. CVXPY gives each as a sparse tensor, with
a row for each entry in Fortran order, and a column for each entry of a parameter and for a 1.
This is the only file that reads CVXPY's own structures.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class Entries(NamedTuple):
    """A matrix as a sum of terms. Each adds a coefficient times a source to one entry."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    sources: np.ndarray  # a place among the listed parameters' entries, in C order; −1 for a 1

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "Entries":
        """These rows and columns, in this order."""
        new = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        new[0][rows], new[1][columns] = np.arange(len(rows)), np.arange(len(columns))
        places = new[0][self.rows], new[1][self.columns]
        is_kept = (places[0] >= 0) & (places[1] >= 0)
        return Entries((len(rows), len(columns)), *(x[is_kept] for x in (*places, *self[3:])))


class Reduction(NamedTuple):
    """The cone's rows are equations, inequalities, second-order cones and triangles, in turn."""

    P: Entries
    q: Entries
    A: Entries
    b: Entries
    equations: int
    inequalities: int
    second_order: list[int]  # the length of each cone
    semidefinite: list[int]  # the order of each matrix
    variables: Entries  # constant: from x to the listed variables' entries, in C order


def reduce(cp: Any, model: Any, parameters: list, variables: list) -> Reduction:
    # CVXPY replaces a variable that has attributes, and stores only half of a symmetric one. So we
    # equate the variables to a plain copy, and read from those rows what they have become.
    listed = cp.hstack([cp.reshape(x, (x.size,), order="C") for x in variables])
    copy = cp.Variable(listed.size)
    marked = cp.Problem(model.objective, [*model.constraints, copy == listed])
    try:
        data, chain, _ = marked.get_problem_data(cp.CLARABEL, enforce_dpp=True)
    except cp.error.DPPError as error:
        raise ValueError(
            "The model is not DPP, so its data are not affine in its parameters. Most often two "
            "parameters are multiplied, or one divides: give the product or the inverse as a "
            "parameter of its own."
        ) from error
    program, cones = data[cp.settings.PARAM_PROB], data["dims"]
    _require_known_cones(cones)
    sources, n, m = _sources(program, chain, parameters), program.x.size, program.constr_size

    def entries(tensor: Any, *shape: int) -> Entries:
        terms = sp.coo_array((0, 0) if tensor is None else tensor)
        terms.sum_duplicates()
        terms.eliminate_zeros()
        rows, columns = np.unravel_index(terms.row, shape, order="F")
        return Entries((shape[0], shape[1]), rows, columns, terms.data, sources[terms.col])

    Ab, copies = entries(program.A, m, n + 1), program.var_id_to_col[copy.id] + np.arange(copy.size)
    own, of_copies = np.setdiff1d(np.arange(n), copies), Ab.part(np.arange(m), copies)
    order = np.argsort(of_copies.columns)
    rows = np.setdiff1d(np.arange(m), of_copies.rows)
    read = Ab.part(of_copies.rows[order], own)
    return Reduction(
        entries(program.P, n, n).part(own, own),
        entries(program.q, n + 1, 1).part(own, np.arange(1)),
        Ab.part(rows, own),
        Ab.part(rows, np.array([n])),
        cones.zero - copy.size,
        cones.nonneg,
        list(cones.soc),
        list(cones.psd),
        read._replace(coefficients=-read.coefficients / of_copies.coefficients[order][read.rows]),
    )


def _require_known_cones(cones: Any) -> None:
    if cones.exp or cones.p3d or cones.pnd:
        cone = "exponential cone, as `log`, `exp`, `entr` and `logistic` do"
        raise ValueError(
            f"The model needs the {cone if cones.exp else 'power cone'}. `from_cvxpy` takes "
            "linear, second-order and semidefinite cones. State a smooth loss in JAX instead, "
            "through `problems.composite` or `problems.constrained`."
        )


def _sources(program: Any, chain: Any, parameters: list) -> np.ndarray:
    """For each column of the tensors, the entry that it stands for.

    CVXPY keeps only some entries of a symmetric, diagonal or sparse parameter. Sending the
    entries' own numbers through its reductions shows which.
    """
    starts = np.cumsum([0, *(x.size for x in parameters)])
    pairs = zip(parameters, starts, strict=False)
    places = {x.id: start + np.arange(x.size, dtype=float).reshape(x.shape) for x, start in pairs}
    for reduction in chain.reductions:
        places = reduction.param_forward(places)
    sources = np.full(program.total_param_size + 1, -1)
    for parameter in program.parameters:
        first = program.param_id_to_col[parameter.id]
        sources[first : first + parameter.size] = np.ravel(places[parameter.id], order="F")
    return sources
