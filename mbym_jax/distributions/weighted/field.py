"""The field whose precision is ``sum_j w_j M_j``, under any linear constraints."""

from collections.abc import Callable, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from mbym_jax.distributions.fields.constrained import constraint_matrix, solved_basis
from mbym_jax.distributions.fields.field import Field, independent_rows, whole_map
from mbym_jax.distributions.hyperpriors.orthogonal import Directions, Orthogonal
from mbym_jax.distributions.support import Layout, LinearConstraint
from mbym_jax.distributions.weighted.determinants import Determinant, weighted_sum
from mbym_jax.errors import InputError
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.product import Groups


class WeightedField(Field):
    """Its ``alpha`` is the weights, which lie along a first axis of their own.

    The precision may be singular, with one ``null`` space for all weights. One level for each direction of that space
    is then tied to zero, which leaves a positive definite matrix on the other levels.

    Parameters
    ----------
    usual
        Typical weights. ``structure`` is the precision at those.
    null : sparse (level, direction)
        It is orthonormal.
    constraints : sparse (constraint, level) or None
        Plain sums over sets of levels that do not overlap become its ``groups``, and any others its ``directions``.
    """

    proper_options = "constraints that remove the null space of its precision"

    def __init__(
        self,
        matrices: Sequence[sparse.csr_array],
        usual: np.ndarray,
        null: sparse.csc_array,
        constraints: sparse.csr_array | None,
    ) -> None:
        size = matrices[0].shape[0]
        groups = whole_map(size, False) if constraints is None else _as_groups(constraints)
        super().__init__(weighted_sum(matrices, usual), groups or whole_map(size, False))
        self.alpha_shape, self.directions = (len(matrices),), None
        self.mean_diagonals = np.array([matrix.diagonal().mean() for matrix in matrices])
        self._parts = [Field(matrix, whole_map(size, False)) for matrix in matrices]
        if groups is None:
            rows = constraint_matrix(constraints, size).toarray()
            rows = linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, 1e-9).T
            self.directions, self.dimension = Directions(rows), size - len(rows)
        else:
            rows = groups.indicator.toarray() / np.sqrt(groups.sizes)[:, None]

        # Some combinations of the constraints remove null directions, and the others bind what is penalised.
        combinations, cosines, null_axes = np.linalg.svd(rows @ null)
        removing = int((cosines > 1e-8).sum())
        self.flat_directions = sparse.csc_array(null @ null_axes[removing:].T)
        if self.rank < 1:
            raise InputError("the constraints leave the effect no freedom that its precision bears on. Remove some.")
        self._removing = combinations[:, :removing].T @ rows
        self._removed = null @ null_axes[:removing].T / cosines[:removing]

        tied = independent_rows(null)
        self._untied = np.setdiff1d(np.arange(size), tied)
        self._reduced = [sparse.csr_array(matrix[self._untied][:, self._untied]) for matrix in matrices]
        self._binding = np.ascontiguousarray((combinations[:, removing:].T @ rows)[:, self._untied])
        self.determinant = Determinant(self._reduced, self._binding, usual)
        self._log_constant = 2 * float(np.log(cosines[:removing]).sum() - np.linalg.slogdet(null[tied].toarray())[1])

    @property
    def summands(self) -> list[sparse.csr_array]:
        return [part.structure for part in self._parts]

    def summand_weights(self, alpha: Array) -> Array:
        return jnp.moveaxis(alpha, 0, -1)

    def times(self, x: Array, alpha: Array, product: Callable[[Field, Array], Array] | None = None) -> Array:
        """A sampler may pass its own ``product`` with a field's ``structure``."""
        total = jnp.zeros((), x.dtype)
        for weight, part in zip(alpha, self._parts, strict=True):
            if product is not None and has_links(part.structure):
                total += weight[..., None] * product(part, x)
            else:
                total += weight[..., None] * part.product(x)
        return total

    @cached_property
    def basis(self) -> sparse.csc_array:
        return super().basis if self.directions is None else solved_basis(self.directions.rows)

    def support(self, layout: Layout) -> LinearConstraint:
        return super().support(layout) if self.directions is None else Orthogonal(self.directions, layout)

    def log_det(self, alpha: Array) -> Array:
        weights = alpha.reshape(len(alpha), -1).T
        values = self.determinant(weights[0]) if len(weights) == 1 else jax.lax.map(self.determinant, weights)
        return self._log_constant + values.reshape(alpha.shape[1:])

    def _transform(self, noise: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        rows, drawn = noise.reshape(-1, self.n), np.zeros((noise.size // self.n, self.n))
        distinct, which = np.unique(alpha.reshape(len(rows), -1), axis=0, return_inverse=True)
        for at, weights in enumerate(distinct):
            chosen = np.flatnonzero(which.ravel() == at)
            try:
                factor = SparseCholesky(weighted_sum(self._reduced, weights))
            except np.linalg.LinAlgError:  # traced weights cannot be checked beforehand
                drawn[chosen] = np.nan
                continue
            free = np.array([factor.solve(factor.times(row[self._untied])) for row in rows[chosen]])
            if len(self._binding):
                responses = np.array([factor.solve(row) for row in self._binding])
                free -= free @ self._binding.T @ np.linalg.solve(responses @ self._binding.T, responses)
            drawn[np.ix_(chosen, self._untied)] = free
        return (drawn - drawn @ self._removing.T @ self._removed.T).reshape(noise.shape)


def has_links(matrix: sparse.csr_array) -> bool:
    """Whether a matrix has an entry off its diagonal."""
    return bool(matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()))


def _as_groups(constraints: sparse.csr_array) -> Groups | None:
    """Return the sets of levels whose plain sums the constraints are, or None if they are anything else."""
    entries = constraints.tocoo()
    is_level = np.array_equal(entries.data, constraints.data[constraints.indptr[entries.row]])
    if not is_level or np.bincount(entries.col).max() > 1:
        return None
    labels = np.full(constraints.shape[1], -1)
    labels[entries.col] = entries.row
    return Groups(labels)
