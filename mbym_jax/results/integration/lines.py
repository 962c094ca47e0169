"""Which effects are a row's own, and which other rows move with them.

A row's line goes through a draw, along a sum of directions: one for the row's level in each of some terms, and in
every outcome of a multivariate term. The near rows move by a fair share of the row's own move. The far rows move only
because a constraint spreads that move thinly over them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.distributions.fields.closed_form import independent_levels
from mbym_jax.models.terms.term import Term
from mbym_jax.results.integration.axes import Axis

# The most near rows that a line may have for the sake of its first term, and of a further one.
MOST_NEAR, MOST_NEAR_FURTHER = 64, 8


@dataclass(eq=False)
class LevelMoves:
    """How the move of one level reaches the rows of the table, in a term of which each row reads one level.

    Attributes
    ----------
    index
        Each row's column, and its level along and across.
    width
        The number of columns that a line has a direction in.
    """

    term: Term

    def __post_init__(self) -> None:
        term = self.term
        self.along = Axis(term.second.field if term.second else independent_levels(1, False))
        self.across = Axis(term.structure.field)
        self.index = np.unravel_index(term.position, term.shape)
        self.width = term.shape[0] if term.structure.multivariate else 1
        self.has_far = self.along.has_far or self.across.has_far
        columns = np.ones((self.width,) * 2) if self.width > 1 else sparse.eye_array(term.shape[0])
        self._near = sparse.kron(columns, sparse.kron(self.along.near, self.across.near), format="csr")

    def incidence(self, rows: np.ndarray) -> sparse.csr_array:
        """``(row, value)``, with a 1 at each row's place in the term."""
        return sparse.eye_array(self.term.size, format="csr")[self.term.position[rows]]

    def near_counts(self, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
        """How many of ``among`` are near to each of ``rows``."""
        return (self._near @ self.incidence(among).sum(axis=0))[self.term.position[rows]]

    def near_rows(self, rows: np.ndarray, among: np.ndarray) -> sparse.csr_array:
        """``(row, among)``, which is not 0 for those."""
        return self.incidence(rows) @ self._near @ self.incidence(among).T

    def moves(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """``(pair, width)``: what the directions of each of ``rows`` add to the term's value in the other row."""
        column, along, across = self.index
        move = self.along.entries(along[rows], along[others]) * self.across.entries(across[rows], across[others])
        if self.width > 1:
            return move[:, None] * np.eye(self.width)[column[others]]
        return (move * (column[rows] == column[others]))[:, None]


class Lines(NamedTuple):
    """The lines of some rows.

    Attributes
    ----------
    rows : (line,)
        The rows that have one.
    uses
        For each term that any line uses, ``(line,)`` whether it does.
    line, row : (pair,)
        The pairs of a line and a row whose likelihood is taken as it is: each line with its own row, and then with its
        near rows.
    """

    rows: np.ndarray
    uses: dict[LevelMoves, np.ndarray]
    line: np.ndarray
    row: np.ndarray


def lines_of(terms: list[Term], rows: np.ndarray, seen: np.ndarray) -> Lines:
    """For ``rows`` of the table, when the posterior has ``seen`` these. A row without effects of its own has no line.

    The finest terms come first. A line has at most one term with far rows, whose likelihood is then a sum by level.
    No level is a row's own in a term of which it reads several, so such a term is held at its draw.
    """
    terms = [term for term in terms if term.projection.is_one_each]
    counts = {reach: reach.near_counts(rows, seen) for reach in map(LevelMoves, terms)}
    uses, has_line, has_far = {}, np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    for reach in sorted(counts, key=lambda moves: (counts[moves].sum(), not moves.term.structure.has_parts)):
        used = (counts[reach] <= np.where(has_line, MOST_NEAR_FURTHER, MOST_NEAR)) & ~(has_far & reach.has_far)
        used &= reach.term.slope is None or reach.term.slope[rows] != 0
        if used.any():
            uses[reach], has_line, has_far = used, has_line | used, has_far | (used & reach.has_far)
    rows, uses = rows[has_line], {reach: used[has_line] for reach, used in uses.items()}
    near, each = sparse.csr_array((len(rows), len(seen))), sparse.eye_array(len(rows), format="csc")
    for reach, used in uses.items():
        near += each[:, used] @ reach.near_rows(rows[used], seen)
    line, other = near.nonzero()
    is_other = seen[other] != rows[line]
    return Lines(rows, uses, np.append(np.arange(len(rows)), line[is_other]), np.append(rows, seen[other[is_other]]))
