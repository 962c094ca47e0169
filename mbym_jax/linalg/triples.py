"""A sparse matrix as a list of its entries, inside JAX programs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg import AnyArray


class Triples(NamedTuple):
    """Entries may repeat, and then add up."""

    row: AnyArray
    column: AnyArray
    value: AnyArray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Triples":
        entries = sparse.coo_array(sparse.csr_array(matrix))
        return cls(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data.astype(float))

    def times(self, x: Array, rows: int) -> Array:
        """``M x``, which has so many ``rows``."""
        if not len(self.value):
            return jnp.zeros(rows)
        products = self.value * x.at[self.column].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.zeros(rows).at[self.row].add(products, mode="promise_in_bounds", wrap_negative_indices=False)
