"""What ``generic1`` needs of a sparse matrix's spectrum, without a dense decomposition."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from mbym_jax.distributions.fields.field import independent_rows
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.subspaces.null_space import DENSE_LIMIT, null_space


def largest_eigenvalue(matrix: sparse.csr_array) -> float:
    """Of a symmetric matrix. Inverting about Gershgorin's bound separates the eigenvalues that crowd below it."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    if size <= DENSE_LIMIT:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    if not matrix.nnz:
        return 0.0
    sums = abs(matrix).sum(axis=1)
    above = (sums - abs(diagonal) + diagonal).max() + 1e-8 * sums.max()
    inverse = LinearOperator(matrix.shape, SparseCholesky(above * sparse.eye_array(size) - matrix).solve, dtype=float)
    vector = eigsh(inverse, 1, v0=np.cos(np.arange(size)) + 1)[1][:, 0]
    return float(vector @ (matrix @ vector) / (vector @ vector))


class SingularPencil:
    """``K = a S + b I`` for any positive semi-definite ``S``, accurate however small ``b`` is.

    ``T = K + E E'`` ties one row for each column of the null basis ``N``, so it stays well conditioned. Since
    ``K N = b N``, the matrix ``I - E' T^-1 E`` of the determinant lemma is ``b E' T^-1 N (E'N)^-1``, in which
    nothing cancels.
    """

    def __init__(self, structure: sparse.csr_array) -> None:
        size, null = structure.shape[0], null_space(structure)
        null.eliminate_zeros()
        self._tied = independent_rows(null)
        self._tie = np.isin(np.arange(size), self._tied) * 1.0
        self._null_at_ties = sparse.csc_array(null[self._tied])
        along_null = null.sum(axis=0)
        self._along_null, self._rest = along_null @ along_null, 1 - null @ along_null

        # Directions in different components do not meet, so they share a solve.
        count, component = connected_components(structure, directed=False)
        home = component[null.indices[null.indptr[:-1]]]
        order = np.argsort(home, kind="stable")
        self._slot = np.empty_like(order)
        self._slot[order] = np.arange(len(home)) - np.searchsorted(home[order], home[order])
        self._packed = (null @ np.eye(self._slot.max(initial=0) + 1)[self._slot]).T
        membership = sparse.eye_array(count, format="csr")
        self._pairs = (membership[component[self._tied]] @ membership[home].T).nonzero()

        self._factor = SparseCholesky(structure + sparse.eye_array(size))
        entries = self._factor.upper.tocoo()
        self._on_diagonal = entries.row == entries.col
        self._entries = entries.data.copy()
        self._entries[self._on_diagonal] = structure.diagonal()

    def __call__(self, a: float, b: float) -> tuple[float, float]:
        """``log det K`` and ``1' K^-1 1``."""
        values = a * self._entries
        values[self._on_diagonal] += b + self._tie
        self._factor.refactor(values)
        rest = self._factor.solve(self._rest)
        log_det, quadratic = self._factor.log_det, self._along_null / b + self._rest @ rest
        if len(self._tied):
            solved = np.stack([self._factor.solve(direction) for direction in self._packed])
            rows, columns = self._pairs
            reach = splu(sparse.csc_array((solved[self._slot[columns], self._tied[rows]], (rows, columns))))
            log_det += np.log(abs(b * reach.U.diagonal() / splu(self._null_at_ties).U.diagonal())).sum()
            quadratic += rest[self._tied] @ (self._null_at_ties @ reach.solve(rest[self._tied])) / b
        return log_det, quadratic
