"""A field with a given precision matrix, under any linear constraints ``A x = 0``."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from cachetools import LRUCache, cached
from jax import Array
from jax.typing import ArrayLike
from scipy import linalg, sparse

from mbym_jax.distributions.fields.field import Field, matrix_key, symmetric, whole_map
from mbym_jax.distributions.hyperpriors.orthogonal import Directions, Orthogonal
from mbym_jax.distributions.support import Layout, LinearConstraint
from mbym_jax.errors import InputError
from mbym_jax.graph.graph import square_matrix

# It takes dense decompositions.
MAX_LEVELS = 3000
ZERO = 1e-11


class ConstrainedField(Field):
    """``groups`` holds none of its constraints. Rows of ``sums`` that follow from others do no harm."""

    closed_form = True
    proper_options = "constraints that remove the null space of C"

    def __init__(self, structure: sparse.csr_array, sums: np.ndarray) -> None:
        super().__init__(structure, whole_map(structure.shape[0], False))
        sums = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        _, singular, directions = linalg.svd(sums)
        count = int((singular > 1e-9 * singular[0]).sum())
        if count == self.n:
            raise InputError("the constraints leave the effect no freedom.")
        self.directions, self.dimension, self.baseline = (
            Directions(directions[:count]),
            self.n - count,
            np.zeros(self.n),
        )
        allowed = directions[count:]
        values, vectors = linalg.eigh(allowed @ (structure @ allowed.T))
        zero = ZERO * abs(structure).max()
        if values[0] < -zero:
            raise InputError("C is not positive semi-definite where the constraints hold. Check its signs.")
        vectors, flat = allowed.T @ vectors, values <= zero
        self.flat_directions = sparse.csc_array(vectors[:, flat])
        self._log_det, self._root = float(np.log(values[~flat]).sum()), vectors[:, ~flat] / np.sqrt(values[~flat])

    @cached_property
    def basis(self) -> sparse.csc_array:
        return solved_basis(self.directions.rows)

    def support(self, layout: Layout) -> LinearConstraint:
        return Orthogonal(self.directions, layout)

    def log_det(self, alpha: Any = None) -> float:
        return self._log_det

    def _draw(self, noise: Array, alpha: Any) -> Array:
        return noise[..., : self.dimension] @ self._root.T


def solved_basis(rows: np.ndarray) -> sparse.csc_array:
    """Return a basis of what is orthogonal to ``rows``. One level is solved for in each, and the others are free."""
    solved, free = np.split(linalg.qr(rows, mode="r", pivoting=True)[1], [len(rows)])
    free = np.sort(free)
    rest = -np.linalg.solve(rows[:, solved], rows[:, free])
    rest[abs(rest) < 1e-13] = 0
    identity = sparse.eye_array(rows.shape[1], format="csc")
    return sparse.csc_array(identity[:, free] + identity[:, solved] @ sparse.csc_array(rest))


def _key(structure: sparse.csr_array, sums: sparse.csr_array) -> tuple[Any, ...]:
    return matrix_key(structure, *matrix_key(sums))


@cached(LRUCache(4), key=_key, lock=threading.Lock())
def _field(structure: sparse.csr_array, sums: sparse.csr_array) -> ConstrainedField:
    return ConstrainedField(symmetric(structure), sums.toarray())


def constraint_matrix(given: Any, levels: int) -> sparse.csr_array:
    """``A``, checked, and without its empty rows."""
    try:
        sums = sparse.csr_array(
            given if sparse.issparse(given) else np.atleast_2d(np.asarray(given, float)), dtype=float
        )
    except (TypeError, ValueError):
        raise InputError("constraints must be a matrix of numbers, with a row for each constraint.") from None
    if levels > MAX_LEVELS or sums.shape[0] > MAX_LEVELS:
        raise InputError(
            f"constraints are for up to {MAX_LEVELS:,} levels and rows, and there are {max(levels, sums.shape[0]):,}. "
            "A product of two structures has no such limit."
        )
    if sums.shape[1] != levels or not np.isfinite(sums.data).all() or not sums.data.any():
        raise InputError(
            f"constraints needs {levels:,} columns of finite numbers, not all 0. Its shape is {sums.shape}."
        )
    return sums[abs(sums).sum(axis=1) > 0]


def with_constraints(field: Field, constraints: ArrayLike | sparse.sparray | None) -> Field:
    """``field``, or its precision under ``constraints`` in place of its own sums to zero."""
    return field if constraints is None else constrained_field(field.structure, constraints, sum_to_zero=False)


def constrained_field(matrix: Any, constraints: Any, sum_to_zero: bool) -> ConstrainedField:
    """``sum_to_zero`` adds a row of ones."""
    structure = square_matrix(matrix, "C")
    sums = constraint_matrix(constraints, structure.shape[0])
    return _field(structure, sparse.vstack([sums, np.ones((int(sum_to_zero), sums.shape[1]))], format="csr"))
