"""The matrix ``A`` that takes a term's values to the rows of a table. Every use of the predictor goes through it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.data.term_rows import Levels, LoadingRule
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.triples import Triples

# With this share of its entries filled, a dense product is quicker than a gather and a scatter.
DENSE_SHARE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Projection:
    """Each row takes ``slope * loadings[loading] * (A effect)`` from a term's flat ``effect``.

    Most terms give each row one value. ``A`` is then held as each row's ``position``, and a product is a gather.
    Any other ``A`` is held as its ``matrix``. With neither, it is the identity.

    Attributes
    ----------
    shape
        The numbers of rows and of values.
    position, slope, loading : (row,) or None
    rule
        It gives the ``loadings`` from the term's parameters.
    matrix
        It is a SciPy matrix, except in the result of ``for_jax``.
    """

    shape: tuple[int, int] = field(metadata={"static": True})
    position: AnyArray | None = None
    matrix: sparse.csr_array | Triples | AnyArray | None = None
    slope: AnyArray | None = None
    loading: AnyArray | None = None
    rule: LoadingRule = field(default=LoadingRule(), metadata={"static": True})

    @classmethod
    def onto(
        cls, rows: int, grid: Sequence[Levels | None], slope: np.ndarray | None = None, loading: Levels | None = None
    ) -> Self:
        """Return the projection of so many ``rows`` on the grid of some levels, of which the last runs fastest."""
        axes = [levels for levels in grid if levels is not None]
        shape = rows, math.prod(levels.size for levels in axes)
        loading_of_rows, rule = (None, LoadingRule()) if loading is None else (loading.row, loading.rule)
        if all(levels.is_one_each for levels in axes):
            position = np.zeros(rows, dtype=int)
            for levels in axes:
                position = position * levels.size + levels.row
            return cls(shape, position=position, slope=slope, loading=loading_of_rows, rule=rule)
        matrix = axes[0].weights
        for levels in axes[1:]:
            matrix = _kronecker_by_row(matrix, levels.weights)
        return cls(shape, matrix=matrix, slope=slope, loading=loading_of_rows, rule=rule)

    @property
    def is_one_each(self) -> bool:
        """Whether each row reads one value."""
        return self.matrix is None

    def of_rows(self, rows: np.ndarray) -> Self:
        """Return the projection of these rows alone."""
        arrays = {name: getattr(self, name) for name in ("position", "matrix", "slope", "loading")}
        chosen = {name: array[rows] for name, array in arrays.items() if array is not None}
        return replace(self, shape=(len(rows), self.shape[1]), **chosen)

    def with_slope(self, slope: np.ndarray | None) -> Self:
        """Return a copy that has this slope in place of its own."""
        return replace(self, slope=slope)

    def for_jax(self) -> Self:
        """Return a copy that holds plain arrays, in the form whose product is the quickest."""
        position = matrix = None
        if self.matrix is not None:
            entries = sparse.csr_array(self.matrix)
            matrix = entries.toarray() if entries.nnz >= DENSE_SHARE * math.prod(self.shape) else Triples.of(entries)
        elif self.position is not None and not np.array_equal(self.position, np.arange(self.shape[1])):
            position = self.position.astype(np.int32)
        slope = None if self.slope is None else self.slope.astype(float)
        loading = None if self.loading is None else self.loading.astype(np.int32)
        return replace(self, position=position, matrix=matrix, slope=slope, loading=loading)

    def times(self, effect: Array, loadings: Array | None) -> Array:
        """Return what each row takes from ``effect``, given the term's ``loadings`` ``(level,)``. It works in JAX."""
        if self.position is not None:
            effect = effect.at[self.position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        elif isinstance(self.matrix, Triples):
            effect = self.matrix.times(effect, self.shape[0])
        elif self.matrix is not None:
            effect = self.matrix @ effect
        if self.slope is not None:
            effect *= self.slope
        return effect if loadings is None else effect * loadings[self.loading]

    def absolute(self) -> Self:
        """Return a copy whose ``matrix`` has no negative entry."""
        if isinstance(self.matrix, Triples):
            return replace(self, matrix=self.matrix._replace(value=abs(self.matrix.value)))
        return self if self.matrix is None else replace(self, matrix=abs(self.matrix))

    def to_sparse(self, loadings: np.ndarray | None = None) -> sparse.csr_array:
        """Return ``(row, value)`` on the host, with the slope, and with the ``loadings`` if they are given."""
        rows = self.shape[0]
        scale = np.ones(rows) if self.slope is None else np.array(self.slope, dtype=float)
        if loadings is not None:
            scale *= loadings[self.loading]
        if self.matrix is None:
            position = np.arange(rows) if self.position is None else self.position
            return sparse.csr_array((scale, (np.arange(rows), position)), self.shape)
        if isinstance(self.matrix, Triples):
            matrix = sparse.csr_array((self.matrix.value, (self.matrix.row, self.matrix.column)), self.shape)
        else:
            matrix = sparse.csr_array(self.matrix, copy=True)
        matrix.data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
        return matrix


def _kronecker_by_row(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix whose every row is the Kronecker product of that row in the two."""
    entries = sparse.coo_array(first)
    # Each entry of the first meets the whole of its row in the second.
    pairs = sparse.coo_array(second[entries.row])
    column = entries.col[pairs.row].astype(np.int64) * second.shape[1] + pairs.col
    shape = first.shape[0], first.shape[1] * second.shape[1]
    return sparse.csr_array((entries.data[pairs.row] * pairs.data, (entries.row[pairs.row], column)), shape)
