"""How the rows of a table read the values of a term."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg import AnyArray
from mbym_jax.models.terms.term import Term


class Read(NamedTuple):
    """What each row takes from one term: ``slope loadings[level] effect[position]``. Arrays are ``(row,)``.

    ``position`` is None where the rows read the term's values in their order, which saves a gather and a scatter.
    """

    position: AnyArray | None
    slope: AnyArray | None
    level: AnyArray | None

    @classmethod
    def of(cls, term: Term, rows: np.ndarray) -> "Read":
        """For these ``rows`` of the table."""
        position = term.position[rows].astype(np.int32)
        return cls(
            None if np.array_equal(position, np.arange(term.size)) else position,
            None if term.slope is None else term.slope[rows].astype(float),
            None if term.loadings is None else term.loadings.levels.row[rows].astype(np.int32),
        )

    def times(self, effect: Array, loadings: Array | None) -> Array:
        """For the term's flat ``effect``, and its ``loadings`` ``(level,)``."""
        if self.position is not None:
            effect = effect.at[self.position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if self.slope is not None:
            effect *= self.slope
        return effect if loadings is None else effect * loadings[self.level]

    def matrix(self, size: int, loadings: np.ndarray | None) -> sparse.csr_array:
        """The same as a matrix on the host, for a term of ``size`` values."""
        position = np.arange(size) if self.position is None else self.position
        values = np.ones(len(position)) if self.slope is None else self.slope
        if loadings is not None:
            values = values * loadings[self.level]
        return sparse.csr_array((values, (np.arange(len(position)), position)), (len(position), size))
