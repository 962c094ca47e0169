"""Algebra with one small matrix for each area, in plain JAX. Unlike ``blocks.py`` it runs on any device and in either
precision, and has gradients by the matrices. It is written out over vectors of areas, which XLA fuses into a few loops.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Vectors = list[Array]


def block_product(blocks: Array, x: Array) -> Array:
    """``M_i x_i`` in each area, for ``blocks`` ``(row, column, area)`` and ``x`` ``(column, area)``."""
    return sum((blocks[:, j] * x[j] for j in range(1, len(x))), blocks[:, 0] * x[0])


class BlockCholesky(NamedTuple):
    """Lower triangular ``L_i``: its rows below the diagonal, and its diagonal's inverse. Entries are ``(area,)``."""

    below: list[Vectors]
    inverse_diagonal: Vectors

    @classmethod
    def of_identity_plus(cls, triangle: Iterable[Array], size: int) -> "BlockCholesky":
        """``L_i L_i' = I + M_i``. ``triangle`` ``(entry, area)`` is the lower triangle of ``M_i``, row by row."""
        factor, remaining = cls([], []), iter(triangle)
        for i in range(size):
            entries = list(islice(remaining, i + 1))
            row = factor.solve(entries[:i])
            factor.inverse_diagonal.append(jax.lax.rsqrt(1 + entries[i] - sum(entry**2 for entry in row)))
            factor.below.append(row)
        return factor

    def solve(self, vectors: Iterable[Array]) -> Vectors:
        """``L_i^-1 x_i``, for ``x`` ``(row, area)``."""
        solved: Vectors = []
        for row, inverse, value in zip(self.below, self.inverse_diagonal, vectors, strict=True):
            solved.append((value - sum(entry * known for entry, known in zip(row, solved, strict=True))) * inverse)
        return solved

    def solve_transposed(self, vectors: Vectors) -> Vectors:
        """``L_i'^-1 x_i``, for ``x`` ``(row, area)``."""
        solved = list(vectors)
        for i in reversed(range(len(solved))):
            known = sum(self.below[k][i] * solved[k] for k in range(i + 1, len(solved)))
            solved[i] = (solved[i] - known) * self.inverse_diagonal[i]
        return solved

    def log_det_inverse(self) -> Array:
        """``sum_i log det L_i^-1``."""
        # One logarithm serves up to four rows. More could underflow in single precision.
        inverse = self.inverse_diagonal
        return jnp.log(
            jnp.stack([reduce(jnp.multiply, inverse[at : at + 4]) for at in range(0, len(inverse), 4)])
        ).sum()
