"""Sparse Gaussians under sum-to-zero constraints, factorised inside JAX programs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.graph.cholesky import SparseCholesky
from mbym_jax.graph.product import Groups
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native import triangular
from mbym_jax.sampling.native.bridge import call


class Structure(NamedTuple):
    """A symmetric matrix ``S`` in compressed rows."""

    start: AnyArray
    columns: AnyArray
    values: AnyArray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Structure":
        return cls(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(float))


class Pattern(NamedTuple):
    """What all factors of ``strength (S - diag S) + diag(d)`` share.

    Attributes
    ----------
    order, group
        The area that is eliminated at each step, and its group or -1.
    start, rows, links
        The compressed columns of ``L`` below its diagonal, and the entry of ``S`` in each place.
    first_update, updates
        For each column, the runs of earlier columns that change it. A run lies in one supernode, and is given as its
        first column, its end, and how many entries at the foot of each column take part.
    """

    order: AnyArray
    start: AnyArray
    rows: AnyArray
    group: AnyArray
    first_update: AnyArray
    updates: AnyArray
    links: AnyArray

    @classmethod
    def of(cls, structure: sparse.csr_array, groups: Groups) -> "Pattern":
        """No entry of ``structure`` may link a group with an area outside it. qdldl finds the order and the fill."""
        size = structure.shape[0]
        symbolic = SparseCholesky(abs(structure) + sparse.diags_array(abs(structure).sum(axis=1) + 1))
        order, start, rows = symbolic.order, symbolic.lower.indptr, symbolic.lower.indices
        counts = np.diff(start)
        columns = np.repeat(np.arange(size, dtype=np.int32), counts)
        links = structure[order[rows], order[columns]] if len(rows) else np.zeros(0)

        parent = np.where(counts > 0, np.append(rows, 0)[start[:-1]], -1)
        continues = (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
        supernode = np.cumsum(np.append(True, ~continues))
        by_row = np.argsort(rows, kind="stable")
        row, column = rows[by_row], columns[by_row]
        opens = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(supernode[column], prepend=-1) != 0))
        first = column[opens]
        updates = np.column_stack([first, first + np.diff(opens, append=len(row)), start[first + 1] - by_row[opens]])
        first_update = np.searchsorted(row[opens], np.arange(size + 1))
        indices = (order, start, rows, groups.labels[order], first_update, updates)
        return cls._make([*(np.asarray(array, np.int32) for array in indices), np.asarray(links, float)])

    @property
    def operations(self) -> float:
        """The multiplications in one lane's factorisation."""
        return float(np.square(np.diff(self.start), dtype=float).sum() / 2)

    def factorise(self, strength: AnyArray, diagonal: Array) -> tuple["Factor", Array]:
        """Factors for ``strength`` ``(lane,)`` and ``diagonal`` ``(lane, area)``, and the log Jacobian of ``colour``.

        The Jacobian leaves out a constant. It is NaN if a matrix is not positive definite.
        """
        lanes, size = diagonal.shape
        shapes = [(lanes, len(self.rows)), diagonal.shape, diagonal.shape, (), *[(size,)] * 3]
        lower, scale, normal, log_jacobian, *_ = call(triangular.factorise, shapes, *self, strength, diagonal)
        return Factor(lower, scale, normal), log_jacobian


class Factor(NamedTuple):
    """``Q = F F'`` with ``F = L D^(1/2)``, for each lane.

    Attributes
    ----------
    scale
        ``D^(-1/2)``.
    normal
        Each group's ``F^-1 1``, with length 1. Standard coordinates along it would break the group's constraint.
    """

    lower: Array
    scale: Array
    normal: Array


@jax.custom_vjp
def product(structure: Structure, x: Array) -> Array:
    """``S x`` for ``x`` ``(lane, area)``."""
    return call(triangular.sparse_product, [x.shape], *structure, x)[0]


def _substitute(pattern: Pattern, factor: Factor, x: Array, filler: Array, mode: int) -> list[Array]:
    shapes = [x.shape, filler.shape, x.shape[1:]]
    return call(triangular.substitute, shapes, *pattern[:4], *factor, x, filler, np.int32(mode))[:2]


@jax.custom_vjp
def colour(pattern: Pattern, factor: Factor, standard: Array, zeros: Array) -> list[Array]:
    """From standard coordinates to a field that meets the constraints, and the *filler* ``(lane, group)`` left over.

    For standard normal coordinates the field is ``N(0, Q^-1)`` given its constraints, and the filler is standard
    normal. ``zeros`` has the filler's shape. Only ``standard`` gets a gradient.
    """
    return _substitute(pattern, factor, standard, zeros, triangular.BACKWARD)


@jax.custom_vjp
def pull_back(pattern: Pattern, factor: Factor, field: Array, filler: Array) -> Array:
    """The transpose of ``colour``. Only ``field`` gets a gradient."""
    return _substitute(pattern, factor, field, filler, triangular.FORWARD)[0]


def whiten(pattern: Pattern, factor: Factor, field: Array, filler: AnyArray) -> Array:
    """The inverse of ``colour``."""
    return _substitute(pattern, factor, field, filler, triangular.MULTIPLY)[0]


colour.defvjp(
    lambda pattern, factor, standard, zeros: (colour(pattern, factor, standard, zeros), (pattern, factor)),
    lambda saved, cotangents: (None, None, pull_back(*saved, *cotangents), None),
)
pull_back.defvjp(
    lambda pattern, factor, field, filler: (pull_back(pattern, factor, field, filler), (pattern, factor, 0 * filler)),
    lambda saved, cotangent: (None, None, colour(*saved[:2], cotangent, saved[2])[0], None),
)
product.defvjp(lambda matrix, x: (product(matrix, x), matrix), lambda matrix, slope: (None, product(matrix, slope)))
