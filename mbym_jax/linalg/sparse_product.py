"""A sparse symmetric matrix times several vectors, by a compiled loop on the CPU."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.compiled import sparse_loops as loops
from mbym_jax.linalg.compiled.bridge import run
from mbym_jax.linalg.compiled.lanes import batches_of, width_of
from mbym_jax.linalg.symbolic import in_batches


class SymmetricMatrix(NamedTuple):
    """``S``: its diagonal, and the row and column ``ends`` ``(2, entry)`` and the value of each entry below that."""

    diagonal: AnyArray
    ends: AnyArray
    values: AnyArray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SymmetricMatrix":
        below = sparse.tril(matrix, -1, format="coo")
        visits = np.argsort(below.row + below.col, kind="stable")  # so that one entry seldom waits for the last
        ends, values = in_batches(np.array([below.row, below.col], np.int32)[:, visits]), in_batches(below.data[visits])
        return cls(matrix.diagonal().astype(float), ends, values.astype(float))


@jax.custom_vjp
def product(matrix: SymmetricMatrix, x: Array) -> Array:
    """``S x``, for ``x`` ``(lane, area)``. Only ``x`` gets a gradient."""
    (_, each), areas = batches_of(len(x)), x.shape[1]
    given, scratch = loops.ProductIn(**matrix._asdict(), given=x), (areas, width_of(each))
    return run(loops.sparse_product, given, loops.ProductOut(value=x.shape, x=scratch, y=scratch), each).value


product.defvjp(lambda matrix, x: (product(matrix, x), matrix), lambda matrix, slope: (None, product(matrix, slope)))
