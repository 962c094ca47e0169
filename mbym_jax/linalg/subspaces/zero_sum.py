"""Sparse bases of the vectors that sum to zero over each group."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from mbym_jax.linalg.product import Groups

# Differences along a line of n levels have a condition number of about n^2, so they stop after this many.
RUN = 32


def zero_sum_basis(groups: Groups, links: sparse.csr_array | None = None) -> sparse.csc_array:
    """``B`` ``(level, direction)`` whose columns are differences of neighbours, so that ``B'QB`` is sparse as ``Q`` is.

    Neighbours are those of a spanning forest of ``links``, or else follow each other.
    """
    size = len(groups.labels)
    identity = sparse.eye_array(size, format="csc")
    blocks = [identity[:, ~groups.member]]
    for start, end in zip(groups.indicator.indptr, groups.indicator.indptr[1:], strict=False):
        members = groups.indicator.indices[start:end]
        differences = _along_line(len(members)) if links is None else _along_forest(links[members][:, members])
        blocks.append(identity[:, members] @ differences)
    return sparse.csc_array(sparse.hstack(blocks))


def _differences(size: int, one: np.ndarray, other: np.ndarray) -> sparse.csc_array:
    identity = sparse.eye_array(size, format="csc")
    return identity[:, one] - identity[:, other]


def _along_line(size: int) -> sparse.csc_array:
    """Differences within runs of levels, and then between the runs' means."""
    run = np.arange(size) // RUN
    later = np.flatnonzero(np.diff(run) == 0) + 1
    within = _differences(size, later, later - 1)
    if size <= RUN:
        return within
    means = sparse.csc_array((1 / np.bincount(run)[run], (np.arange(size), run)))
    return sparse.csc_array(sparse.hstack([within, means @ _along_line(run[-1] + 1) * np.sqrt(RUN)]))


def _along_forest(links: sparse.csr_array) -> sparse.csc_array:
    """Each level less its parent in a breadth-first search. The roots of the components are joined in a line."""
    size = links.shape[0]
    roots = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    line = sparse.csr_array((np.ones(len(roots) - 1), (roots[1:], roots[:-1])), (size, size))
    order, parent = breadth_first_order(abs(links) + line, 0, directed=False)
    return _differences(size, order[1:], parent[order[1:]])


def orthogonal_to(basis: sparse.csc_array, directions: np.ndarray) -> sparse.csc_array:
    """A basis of those combinations of ``basis`` that are orthogonal to ``directions`` ``(direction, level)``."""
    for direction in directions:
        along = direction @ basis
        if abs(along).max(initial=0) > 1e-9 * abs(direction).max():
            pivot = np.argmax(abs(along))
            cancelled = basis - basis[:, [pivot]] @ sparse.csr_array(along[None] / along[pivot])
            basis = sparse.csc_array(cancelled)[:, np.arange(len(along)) != pivot]
    return basis
