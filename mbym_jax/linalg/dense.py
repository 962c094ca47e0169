"""Square roots of small dense matrices, on the host."""

import numpy as np
from scipy import linalg


def inverse_square_root(matrix: np.ndarray) -> np.ndarray:
    """``R`` with ``R R' = |M|^-1``, where ``|M|`` is the symmetric ``M`` with its eigenvalues made positive."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(abs(values), 1e-14 * abs(values).max(initial=0)))


def cholesky_and_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``L`` and ``L^-1``, for ``L L' = M + 1e-6 diag(M)``. The ridge lets ``M`` be singular."""
    lower = np.linalg.cholesky(matrix + 1e-6 * np.diag(np.diag(matrix)))
    return lower, linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
