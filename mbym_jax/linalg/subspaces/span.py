"""Least squares on sparse columns that may depend on each other."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm

from mbym_jax.linalg.cholesky import SparseCholesky

# Columns of length 1 count as dependent if a combination of length 1 is shorter than this.
DEPENDENT = 3e-7
# What is added to the diagonal of the Gram matrix, which has to outweigh its rounding error.
SHIFT = 1e-10
MAX_STEPS = 40


class Span:
    """The span of the columns of ``M`` ``(row, column)``, through one sparse factor of ``M'M + SHIFT I``."""

    def __init__(self, columns: sparse.sparray) -> None:
        lengths = norm(columns, axis=0) if columns.nnz else np.zeros(columns.shape[1])
        # A column that is 0 but for rounding must not be scaled up.
        self._scale = 1 / np.where(lengths > 1e-11 * lengths.max(initial=0), lengths, max(lengths.max(initial=0), 1))
        self._columns = sparse.csr_array(columns @ sparse.diags_array(self._scale))
        gram = self._columns.T @ self._columns + SHIFT * sparse.eye_array(len(lengths))
        self._solve = SparseCholesky(gram).solve if len(lengths) else np.asarray

    def _refined(self, weights: np.ndarray, target: np.ndarray | float) -> np.ndarray:
        """The least-squares weights nearest to these. Residuals come from ``M`` itself, so the shift leaves no bias."""
        for _ in range(MAX_STEPS):
            step = self._solve(self._columns.T @ (target - self._columns @ weights))
            weights = weights + step
            if np.linalg.norm(self._columns @ step) <= 1e-12 * (np.linalg.norm(target) or 1):
                break
        return weights

    def residual(self, target: np.ndarray) -> np.ndarray:
        """The part of ``target`` ``(row,)`` that is orthogonal to the columns."""
        return target - self._columns @ self._refined(np.zeros(len(self._scale)), target)

    def dependence(self) -> np.ndarray | None:
        """Weights ``w`` with ``M w = 0``, if there are any. They are 0 only for the columns that no such ``w`` uses."""
        weights = self._refined(np.random.default_rng(0).normal(size=len(self._scale)), 0.0)
        size = np.linalg.norm(weights)
        if size < 1e-6 or np.linalg.norm(self._columns @ weights) > DEPENDENT * size:
            return None
        return np.where(abs(weights) > 1e-7 * abs(weights).max(), weights, 0) * self._scale
