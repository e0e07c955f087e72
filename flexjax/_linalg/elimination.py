"""Plan a sparse factorisation from the pattern alone, in NumPy, before anything is compiled.

A monotone matrix plus a positive diagonal can be eliminated in any order, with no pivoting. We go
in rounds. Each eliminates unknowns of low degree that do not touch each other (Liu 1985), so its
updates can all run at once. What is left when the matrix has filled up is factorised as dense.

The factor is one array of slots: the diagonal, then a pair for each edge from a pivot to a later
unknown, below and above the diagonal, then the dense tail, and last one that padding writes to.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

Indices = Any  # integers: NumPy's while planning, JAX's in the solve

_LARGEST_TAIL = 3000
_MOST_UPDATES = 30_000_000
# The rest is taken as dense once every unknown is linked to this share of it. A dense update is
# about 40 times as quick as a sparse one and needs no plan, so it pays well before all are linked.
_DENSE_FROM = 1 / 10


class Elimination(NamedTuple):
    """Work is cut into chunks of one size, so that one compiled loop runs all rounds."""

    rows: Indices  # of the matrix's entries, which may repeat
    columns: Indices
    slots: Indices  # where each entry goes
    diagonal: Indices  # the slot of each unknown's diagonal entry
    updates: Indices  # (chunks, 4, size): target −= below × above / pivot, as slots
    edges: Indices  # (chunks, 3, size): the pivot, the later unknown, the slot below the diagonal
    tail: Indices  # the unknowns of the dense part
    factor: Indices  # empty, with as many rows as there are slots


def plan_elimination(rows: Indices, columns: Indices, size: int) -> Elimination | None:
    """None if the factor would be too large."""
    if (found := _rounds(rows, columns, size)) is None:
        return None
    rounds, tail = found
    turn = np.full(size, len(rounds))
    for k, (pivots, _) in enumerate(rounds):
        turn[pivots] = k
    place = np.full(size, -1)
    place[tail] = np.arange(len(tail))
    keys = np.concatenate([[-1], *(_keys(pivots, links, size) for pivots, links in rounds)])
    order = np.argsort(keys)
    ordered, first_dense = keys[order], size + 2 * (len(keys) - 1)
    spare = first_dense + len(tail) ** 2

    def slot(i: Indices, j: Indices) -> Indices:
        is_above = turn[i] < turn[j]
        key = np.where(is_above, i * size + j, j * size + i)
        edge = order[np.minimum(np.searchsorted(ordered, key), len(keys) - 1)] - 1
        sparse = np.where(i == j, i, size + 2 * edge + is_above)
        dense = first_dense + place[i] * len(tail) + place[j]
        return np.where((place[i] >= 0) & (place[j] >= 0), dense, sparse).astype(np.int32)

    updates, edges, done = [], [], 0
    for pivots, links in rounds:
        degrees, later = np.diff(links.indptr), links.indices.astype(np.int64)
        own = np.repeat(np.arange(len(pivots)), degrees)
        below = size + 2 * (done + np.arange(links.nnz))
        # Every two edges of one pivot make an update.
        counts = degrees[own]
        a = np.repeat(np.arange(links.nnz), counts)
        b = np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts - links.indptr[own], counts)
        work = slot(later[a], later[b]), below[a], below[b] + 1, pivots[own[a]]
        updates.append(np.stack(work).astype(np.int32))
        edges.append(np.stack([pivots[own], later, below]).astype(np.int32))
        done += links.nnz
    rows, columns, everyone = rows.astype(np.int64), columns.astype(np.int64), np.arange(size)
    return Elimination(
        rows.astype(np.int32),
        columns.astype(np.int32),
        slot(rows, columns),
        slot(everyone, everyone),
        _in_chunks(updates, [spare] * 4),
        _in_chunks(edges, [size, size, spare - 1]),
        tail.astype(np.int32),
        np.zeros((spare + 1, 0), np.int32),
    )


def _keys(pivots: Indices, links: sp.csr_array, size: int) -> Indices:
    return np.repeat(pivots, np.diff(links.indptr)) * size + links.indices


def _rounds(rows: Indices, columns: Indices, size: int) -> tuple[list, Indices] | None:
    """For each round its pivots and the unknowns that each is linked to; and the tail."""
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    graph = graph + graph.T + sp.eye_array(size, dtype=bool, format="csr")
    left, rounds, updates = np.arange(size), [], 0
    while len(left) > 16:
        degrees = np.diff(graph.indptr).astype(np.int64) - 1
        if degrees.min() > _DENSE_FROM * len(left) and len(left) <= _LARGEST_TAIL:
            break
        is_pivot = _independent(graph, degrees)
        is_pivot[np.argmax(degrees)] &= not is_pivot.all()  # The tail is never empty.
        updates += np.sum(degrees[is_pivot] ** 2)
        if updates > _MOST_UPDATES:
            break
        links, rest = graph[is_pivot][:, ~is_pivot], left[~is_pivot]
        named = sp.csr_array(
            (links.data, rest[links.indices], links.indptr), (links.shape[0], size)
        )
        rounds.append((left[is_pivot], named))
        graph, left = (graph[~is_pivot][:, ~is_pivot] + links.T @ links).tocsr(), rest
    return (rounds, left) if len(left) <= _LARGEST_TAIL else None


def _independent(graph: sp.csr_array, degrees: Indices) -> np.ndarray:
    """Unknowns of nearly the least degree, no two of them linked."""
    is_open, is_chosen = degrees <= 1.5 * degrees.min() + 2, np.zeros(len(degrees), bool)
    candidates = np.flatnonzero(is_open)
    for i in candidates[np.argsort(degrees[candidates], kind="stable")]:
        if is_open[i]:
            is_chosen[i] = True
            is_open[graph.indices[graph.indptr[i] : graph.indptr[i + 1]]] = False
    return is_chosen


def _in_chunks(rounds: list[Indices], padding: list[int]) -> Indices:
    """No chunk holds work from two rounds. The size balances padding against the loop's cost."""
    total = sum(x.shape[1] for x in rounds)
    size = int(np.clip(np.sqrt(400 * total / max(len(rounds), 1)), 16, 4096))
    filler = lambda count: np.repeat(np.array(padding, np.int32)[:, None], count, axis=1)
    padded = [part for x in rounds for part in (x, filler(-x.shape[1] % size))]
    joined = np.concatenate([*padded, filler(0 if total else size)], axis=1)
    return np.ascontiguousarray(joined.reshape(len(padding), -1, size).swapaxes(0, 1))
