"""The null space of a user's sparse structure matrix."""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from mbym_jax.errors import InputError
from mbym_jax.linalg.cholesky import SparseCholesky

DENSE_LIMIT = 600
MAX_NULLITY = 12
# Eigenvalues this small, after scaling the diagonal to 1, count as zero.
ZERO = 1e-11


def null_space(matrix: sparse.csr_array) -> sparse.csc_array:
    """An orthonormal basis ``(area, direction)`` of the null space. Refuses an indefinite matrix."""
    component = connected_components(matrix, directed=False)[1]
    order = np.argsort(component, kind="stable")
    grouped = matrix[order][:, order]
    ends = np.cumsum([0, *np.bincount(component)])
    blocks = [_connected_null_space(grouped[a:b, a:b]) for a, b in pairwise(ends)]
    return sparse.csc_array(sparse.csr_array(sparse.block_diag(blocks))[np.argsort(order)])


def _connected_null_space(matrix: sparse.csr_array) -> sparse.coo_array:
    size, diagonal = matrix.shape[0], matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = sparse.diags_array(scale) @ matrix @ sparse.diags_array(scale)
    try:
        factor = SparseCholesky(scaled + ZERO * sparse.eye_array(size))
    except np.linalg.LinAlgError:
        raise InputError(
            "C is not positive semi-definite, so it is not a precision matrix. Check its signs (a Laplacian "
            "is D - W). If it is singular and was rounded, write it with 15 digits."
        ) from None
    if size <= DENSE_LIMIT:
        values, vectors = linalg.eigh(scaled.toarray())
    else:
        inverse = LinearOperator(scaled.shape, factor.solve, dtype=float)
        start = np.cos(np.arange(size)) + 1
        values, vectors = eigsh(scaled, MAX_NULLITY + 1, sigma=-ZERO, OPinv=inverse, v0=start)
        if (values < ZERO).all():
            raise InputError(
                f"C has more than {MAX_NULLITY} zero eigenvalues in one connected block, which is the limit "
                f"for blocks of over {DENSE_LIMIT} areas. Add a small number to its diagonal."
            )
    return sparse.coo_array(np.linalg.qr(scale[:, None] * vectors[:, values < ZERO])[0])
