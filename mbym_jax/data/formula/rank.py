"""Whether the data can tell a design's terms apart."""

from bisect import bisect_left

import numpy as np

from mbym_jax.data.formula.design import Design
from mbym_jax.errors import InputError, counted, first_few

# Singular values of the design, with its columns scaled to length 1. Double precision resolves those above the first.
# Those below the second can also come from columns that are collinear, but were rounded when they were saved.
UNRESOLVED = 1e-12
ROUNDED = 1e-9


def check_rank(design: Design, rows: np.ndarray) -> None:
    """Refuse terms that the informative ``rows`` cannot tell apart."""
    matrix, terms = design.matrix[rows], np.asarray(design.terms)
    if not design.terms:
        return
    largest = abs(matrix).max(axis=0)
    if (largest == 0).any():
        names = first_few(terms[largest == 0])
        raise InputError(f"the term {names} is 0 in every row that has a response. Remove it from the formula.")
    matrix = matrix / largest
    matrix /= np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    tied = _first_tie(triangle, UNRESOLVED)
    if not len(tied):
        tied = _first_tie(triangle, ROUNDED)
        # Products, powers and columns that hardly vary come this close merely by being far from 0.
        is_derived = any(mark in term for term in terms[tied] for mark in ":(")
        if is_derived or matrix[:, tied].var(axis=0).sum() * len(matrix) < 0.01:
            return
    few = ""
    if len(matrix) < len(terms):
        few = f" There are {len(terms)} terms, and only {counted(len(matrix), 'row')} with a response."
    raise InputError(
        f"the terms {first_few(terms[tied], 10)} are collinear. Remove one from the formula, or centre large "
        f"covariates.{few}"
    )


def _first_tie(triangle: np.ndarray, tolerance: float) -> np.ndarray:
    """The first column that earlier ones give to within ``tolerance``, with those that it takes."""

    def is_tied(count: int) -> bool:
        return count > len(triangle) or np.linalg.svd(triangle[:count, :count], compute_uv=False)[-1] < tolerance

    if not is_tied(triangle.shape[1]):
        return np.array([], dtype=int)
    count = 1 + bisect_left(range(1, triangle.shape[1] + 1), True, key=is_tied)
    _, singular, directions = np.linalg.svd(triangle[:count, :count])
    # Rounding mixes in the next direction, the more so the nearer that one is to a tie.
    noise = np.clip(1e-14 / singular[count - 2], 1e-6, 1e-2)
    return np.flatnonzero(abs(directions[-1]) > noise)
