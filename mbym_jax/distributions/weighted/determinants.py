"""``log det K + log det(C K^-1 C')`` for a positive definite ``K = sum_j w_j M_j``, in three exact ways.

The rows of ``C`` are constraints. Up to a constant, this is the log determinant of ``K`` where ``C x = 0``. Each way
gives NaN for weights at which that matrix is not positive definite.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.constants import HoldsConstants
from mbym_jax.linalg.product import Groups

# Up to this size, one dense eigenproblem takes under a second.
MOST_DIAGONALISED = 1000
SMALLEST_BLOCK = 16

_may_use_loops = ContextVar("may_use_loops", default=False)


@contextmanager
def with_compiled_loops() -> Iterator[None]:
    """Let the code that is traced within use a sparse factor, which needs a CPU and has no gradient."""
    token = _may_use_loops.set(True)
    try:
        yield
    finally:
        _may_use_loops.reset(token)


def weighted_sum(matrices: Sequence[sparse.csr_array], weights: np.ndarray) -> sparse.csr_array:
    """Return ``sum_j w_j M_j`` on the host."""
    first, *others = (matrix * weight for matrix, weight in zip(matrices, weights, strict=True))
    return sparse.csr_array(sum(others, first))


class Determinant(HoldsConstants):
    """Takes the quickest way that applies. ``K`` must be positive definite at the ``usual`` weights."""

    def __init__(self, matrices: Sequence[sparse.csr_array], constraints: np.ndarray, usual: np.ndarray) -> None:
        self._matrices, self._constraints, self._usual = matrices, constraints, usual
        self._size = matrices[0].shape[0]
        self._links = weighted_sum([abs(matrix) for matrix in matrices], np.ones(len(matrices)))

    def __call__(self, weights: Array) -> Array:
        """Return the value for ``weights`` ``(matrix,)``."""
        if self._spectra is not None:
            spectra, repeats, at_usual = self._spectra
            return at_usual + repeats * jnp.log(weights @ spectra[...]).sum()
        return self._by_sparse_factor(weights) if _may_use_loops.get() else self._by_blocks(weights)

    @property
    def operations(self) -> float:
        """The multiplications that the value and its gradient take in plain JAX."""
        return 0.0 if self._spectra is not None else 4.0 * self._size * self._band[1] ** 2

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, int, float] | None:
        """If one basis makes all the matrices diagonal: their diagonals, how often each counts, and the usual value.

        One or two matrices always have such a basis, and more do if they commute.
        """
        if len(self._matrices) > 1 and self._size > MOST_DIAGONALISED:
            return None
        usual = weighted_sum(self._matrices, self._usual)
        factor = SparseCholesky(usual)
        solved = np.array([factor.solve(row) for row in self._constraints]).reshape(self._constraints.shape)
        at_usual = factor.log_det + float(np.linalg.slogdet(solved @ self._constraints.T)[1])
        if len(self._matrices) == 1:
            return 1 / self._usual[:, None], self._size - len(self._constraints), at_usual

        allowed = np.linalg.qr(self._constraints.T, mode="complete")[0][:, len(self._constraints) :]
        sizes = np.array([abs(matrix).max() for matrix in self._matrices])
        mixed = weighted_sum(self._matrices, np.cos(1 + np.arange(len(sizes))) / sizes)
        basis = allowed @ linalg.eigh(allowed.T @ (mixed @ allowed), allowed.T @ (usual @ allowed))[1]
        spectra = []
        for matrix in self._matrices:
            turned = basis.T @ (matrix @ basis)
            if abs(turned - np.diag(turned.diagonal())).max() > 1e-9 * abs(turned).max():
                return None
            spectra.append(turned.diagonal())
        return np.array(spectra), 1, at_usual

    @cached_property
    def _band(self) -> tuple[np.ndarray, int]:
        """Each level's place in an order that makes ``K`` block tridiagonal, and the size of the blocks."""
        place = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(self._links), symmetric_mode=True))
        rows, columns = self._links.nonzero()
        width = max(int(abs(place[rows] - place[columns]).max()), SMALLEST_BLOCK)
        return place, self._size if 2 * width >= self._size else width

    def _by_blocks(self, weights: Array) -> Array:
        """A Cholesky factor in plain JAX, one block at a time. Its cost is the size times the square of the width."""
        place, width = self._band
        count = -(-self._size // width)
        rows, columns = self._links.nonzero()
        below = place[rows] // width - place[columns] // width
        rows, columns, below = rows[below >= 0], columns[below >= 0], below[below >= 0]
        entries = weights @ np.array([matrix[rows, columns] for matrix in self._matrices])
        # Each column of blocks has one on the diagonal and one under it. The identity fills up the last.
        blocks = jnp.zeros((count, 2, width, width), weights.dtype)
        blocks = blocks.at[place[columns] // width, below, place[rows] % width, place[columns] % width].set(entries)
        spare = np.arange(self._size, count * width) % width
        blocks = blocks.at[count - 1, 0, spare, spare].set(1.0)
        sides = np.zeros((count * width, len(self._constraints)))
        sides[place] = self._constraints.T

        def eliminate(taken: Array, given: tuple[Array, Array]) -> tuple[Array, list[Array]]:
            (diagonal, under), side = given
            lower = jnp.linalg.cholesky(diagonal - taken[:, :width])
            solved = solve_triangular(lower, jnp.hstack([under.T, side - taken[:, width:]]), lower=True)
            of_constraints = solved[:, width:].T @ solved[:, width:]
            return solved[:, :width].T @ solved, [2 * jnp.log(jnp.diagonal(lower)).sum(), of_constraints]

        nothing = jnp.zeros((width, width + sides.shape[1]), weights.dtype)
        side_blocks = jnp.asarray(sides.reshape(count, width, sides.shape[1]), weights.dtype)
        log_dets: Array
        variances: Array
        log_dets, variances = jax.lax.scan(eliminate, nothing, (blocks, side_blocks))[1]
        return log_dets.sum() + _small_log_det(variances.sum(axis=0))

    def _by_sparse_factor(self, weights: Array) -> Array:
        # These load Numba, which the other ways do without.
        from mbym_jax.linalg import constrained_cholesky as cholesky
        from mbym_jax.linalg.symbolic import Pattern

        pattern, no_groups = Pattern.of(self._links, Groups(np.full(self._size, -1))), np.zeros((1, 0))
        ends = pattern.order[pattern.rows], np.repeat(pattern.order, np.diff(pattern.start))
        if len(pattern.rows):
            pattern = pattern._replace(links=weights @ np.array([matrix[ends] for matrix in self._matrices]))
        diagonal = weights @ np.array([matrix.diagonal() for matrix in self._matrices])
        factor, log_jacobian = cholesky.factorise(pattern, np.ones(1), diagonal[None], no_groups)
        if not len(self._constraints):
            return -2 * log_jacobian

        def whitened(row: Array) -> Array:
            return cholesky.colour_transposed(pattern, factor, row[None], no_groups)[0]

        solved = jax.lax.map(whitened, self._constraints)
        return -2 * log_jacobian + _small_log_det(solved @ solved.T)


def _small_log_det(matrix: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum() if len(matrix) else jnp.zeros((), matrix.dtype)
