"""Marginal variances of the intrinsic CAR, without a dense inverse."""

import numpy as np
from scipy import sparse

from mbym_jax.linalg.cholesky import SparseCholesky


def pseudo_inverse_diagonal(laplacian: sparse.sparray, component: np.ndarray) -> np.ndarray:
    """The diagonal of ``L^+``. It is 0 on islands.

    With one area of each component tied to zero the matrix has an inverse ``G``, and ``L^+`` is ``G``
    with the component's row and column means removed.
    """
    _, first, size = np.unique(component, return_index=True, return_counts=True)
    tie = np.zeros(len(component))
    tie[first] = np.where(size > 1, laplacian.diagonal()[first], 1.0)
    factor = SparseCholesky(laplacian + sparse.diags_array(tie))
    row_mean = factor.solve(np.ones(len(component))) / size[component]
    overall_mean = np.bincount(component, row_mean) / size
    return factor.inverse_diagonal() - 2 * row_mean + overall_mean[component]
