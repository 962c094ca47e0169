"""Sparse Cholesky factorisation on the host, through qdldl."""

import numpy as np
import qdldl
from scipy import sparse


class SparseCholesky:
    """``Q = F F'`` for a sparse positive definite ``Q``, with ``F = P (I + L) D^(1/2)``.

    The ordering ``P`` depends on the pattern alone, so ``refactor`` reuses it.
    A matrix that is not positive definite raises ``numpy.linalg.LinAlgError``.

    Parameters
    ----------
    matrix
        ``Q``. Only its upper triangle is read. Stored zeros stay in the pattern.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self.upper = sparse.csc_matrix(sparse.triu(matrix, format="csc"), dtype=np.float64)
        self.upper.sort_indices()
        try:
            self._solver = qdldl.Solver(self.upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from error
        self.lower, self.pivots, self.order = self._solver.factors()
        self._check_pivots()

    def __reduce__(self) -> tuple[type, tuple[sparse.csc_matrix]]:
        # qdldl's solver cannot be pickled or copied, so it is built again.
        return type(self), (self.upper,)

    def refactor(self, values: np.ndarray) -> None:
        """Factorise the matrix with the same pattern and these ``upper.data``."""
        self.upper.data[:] = values
        self._solver.update(self.upper, upper=True)
        self.lower, self.pivots, _ = self._solver.factors()
        self._check_pivots()

    def _check_pivots(self) -> None:
        # qdldl factorises indefinite matrices too, and its update does not report a zero pivot.
        if not 0 < self.pivots.min() <= self.pivots.max() < np.inf:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    @property
    def log_det(self) -> float:
        """``log det Q``."""
        return float(np.log(self.pivots).sum())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """``Q^-1 x``."""
        return self._solver.solve(vector)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """``F x``."""
        scaled = np.sqrt(self.pivots) * vector
        result = np.empty_like(scaled)
        result[self.order] = scaled + self.lower @ scaled
        return result

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of ``Q^-1``, by Takahashi's selected inversion.

        The rows of a column of ``L`` lie among its parent in the elimination tree and the parent's rows.
        So a walk down the tree needs only the parent's dense block of the inverse.
        """
        start, rows, values = self.lower.indptr, self.lower.indices, self.lower.data
        size = len(self.pivots)
        children: list[list[int]] = [[] for _ in range(size)]
        pending = []
        for column in range(size):
            if start[column] == start[column + 1]:
                pending.append((column, rows[:0], np.empty((0, 0))))
            else:
                children[rows[start[column]]].append(column)

        diagonal = np.empty(size)
        while pending:
            column, parent_rows, parent_block = pending.pop()
            span = slice(start[column], start[column + 1])
            within = np.searchsorted(parent_rows, rows[span])
            block = np.empty((len(within) + 1, len(within) + 1))
            block[1:, 1:] = parent_block[within[:, None], within]
            block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ values[span]
            block[0, 0] = 1 / self.pivots[column] - values[span] @ block[0, 1:]
            diagonal[self.order[column]] = block[0, 0]
            own_rows = np.concatenate([[column], rows[span]])
            pending.extend((child, own_rows, block) for child in children[column])
        return diagonal
