"""``(a S + b I)^-1 1`` for all positive ``a`` and ``b`` at once, with derivatives."""

import numpy as np
from jax import Array
from scipy import linalg, sparse

from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.constants import HoldsConstants


class Resolvent(HoldsConstants):
    """The solves at a geometric series of shifts span all the others, to an error that falls exponentially.

    So ``S``, which is positive semi-definite, is replaced by its eigenpairs within that span.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        ones, identity = np.ones(matrix.shape[0]), sparse.eye_array(matrix.shape[0])
        shifts = (abs(matrix).sum(axis=1).max() or 1.0) * np.logspace(-9, 1, 41)
        solves = np.column_stack([ones, *(SparseCholesky(matrix + shift * identity).solve(ones) for shift in shifts)])
        basis = linalg.orth(solves / np.linalg.norm(solves, axis=0), rcond=1e-14)
        values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
        self._values, self._vectors = np.maximum(values, 0), basis @ vectors

    def products(self, a: Array, b: Array, x: Array) -> tuple[Array, Array]:
        """``w'x`` and ``w'1``, for ``w = (a S + b I)^-1 1`` and ``x`` of shape ``(..., n)``."""
        sums = self._vectors.sum(axis=0)
        weights = sums / (a[..., None] * self._values + b[..., None])
        return (weights * (x @ self._vectors)).sum(axis=-1), weights @ sums
