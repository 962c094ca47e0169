"""The symbolic factorisation: where a sparse factor's entries are, and in what order the loops visit them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.linalg.compiled.bridge import BATCH
from mbym_jax.linalg.compiled.lanes import batches_of
from mbym_jax.linalg.compiled.threads import MOST_THREADS
from mbym_jax.linalg.product import Groups

# A column with up to this many entries has its products listed one by one, or twice as many in a thinned factor.
SHORT_COLUMN = 32
# An entry of a thinned factor is left out if that changes the precision by less than this share, in any direction.
NEGLIGIBLE = 0.1


def in_batches(entries: np.ndarray) -> np.ndarray:
    """``entries`` ``(..., entry)`` with zeros to fill the last batch."""
    return np.pad(entries, [(0, 0)] * (entries.ndim - 1) + [(0, -entries.shape[-1] % BATCH)])


class Pattern(NamedTuple):
    """What all factors of ``strength (S - diag S) + diag(d)`` share.

    Attributes
    ----------
    order, position, group
        The area that is eliminated at each step, the step of each area, and the step's group or -1.
    ends : (2, entry)
        The row and column of each entry of ``L`` below its diagonal, as solves visit them. That is by
        anti-diagonals, so that an entry seldom has to wait for the one before it.
    start, rows, slots, links
        The same entries in compressed columns, the index of each in ``ends``, and the entry of ``S`` there.
    first_pair, pairs
        For each column, the products of two entries of an earlier short column that change it. Each is given as
        the row that it changes, and the two entries.
    first_run, runs
        For each column, the runs of earlier long columns that change it. A run lies in one supernode, and is given as
        its first column, its end, and how many entries at the foot of each column take part.
    threads
        An entry for each thread that shares the batches of lanes. No result depends on their number.
    """

    order: AnyArray
    position: AnyArray
    group: AnyArray
    ends: AnyArray
    start: AnyArray
    rows: AnyArray
    slots: AnyArray
    first_pair: AnyArray
    pairs: AnyArray
    first_run: AnyArray
    runs: AnyArray
    links: AnyArray
    threads: AnyArray

    @classmethod
    def of(cls, structure: sparse.csr_array, groups: Groups, shift: np.ndarray | None = None) -> "Pattern":
        """No entry of ``structure`` may link a group with an area outside it. qdldl finds the order and the fill.

        Parameters
        ----------
        shift : (area,)
            Thin the factor, which makes it an incomplete Cholesky factor. It keeps the entries that matter to
            ``S + diag(shift)``, or to a matrix with a larger diagonal.
        """
        if shift is None:
            whole = SparseCholesky(abs(structure) + sparse.diags_array(abs(structure).sum(axis=1) + 1))
            order, lower = whole.order, whole.lower
        else:
            order, lower = _thinned(structure + sparse.diags_array(shift))
        start, rows, counts = lower.indptr, lower.indices, np.diff(lower.indptr)
        columns = np.repeat(np.arange(len(order), dtype=np.int32), counts)
        links = structure[order[rows], order[columns]] if len(rows) else np.zeros(0)
        visits, by_row = np.argsort(rows + columns, kind="stable"), np.argsort(rows, kind="stable")
        ends = in_batches(np.array([rows[visits], columns[visits]]))

        short = counts[columns[by_row]] <= SHORT_COLUMN * (1 if shift is None else 2)
        first_pair, pairs = _pairs(start, rows, columns, by_row[short].astype(np.int32))
        first_run, runs = _runs(start, rows, columns, by_row[~short], supernodes=shift is None)
        position, group, slots = np.argsort(order), groups.labels[order], np.argsort(visits)
        indices = order, position, group, ends, start, rows, slots, first_pair, pairs, first_run, runs
        return cls._make([*(np.asarray(array, np.int32) for array in indices), np.asarray(links, float), _threads(1)])

    def on_cores(self, cores: int, lanes: int) -> "Pattern":
        """With as many threads as these ``lanes`` can keep busy."""
        return self._replace(threads=_threads(min(cores, batches_of(max(lanes, 1))[0], MOST_THREADS)))

    @property
    def operations(self) -> float:
        """The multiplications in one lane's factorisation."""
        return float(np.square(np.diff(self.start), dtype=float).sum() / 2)


def _threads(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32)


def _thinned(matrix: sparse.csr_array) -> tuple[np.ndarray, sparse.csc_array]:
    """The order, and the entries with ``|L_ij| D_j sqrt(r_i r_j) > NEGLIGIBLE``, where ``r = Q^-1 1``.

    ``Q`` has no positive link, so it is at least ``diag(1 / r)``.
    """
    whole = SparseCholesky(matrix)
    reach = np.sqrt(whole.solve(np.ones(matrix.shape[0])))[whole.order]
    lower = sparse.csc_array(whole.lower)
    columns = np.repeat(np.arange(len(reach)), np.diff(lower.indptr))
    lower.data = 1.0 * (abs(lower.data) * (whole.pivots * reach)[columns] * reach[lower.indices] > NEGLIGIBLE)
    lower.eliminate_zeros()
    return whole.order, lower


def _pairs(start: np.ndarray, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each of ``entries``, which are sorted by row, with itself and with each entry below it that the row can take."""
    size, lengths = len(start) - 1, start[columns[entries] + 1] - entries
    upper = np.repeat(entries, lengths)
    lower = upper + np.arange(len(upper)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    if len(upper):
        present = sparse.csr_array((np.ones(len(rows), bool), rows, start), (size, size))
        kept = (lower == upper) | present[rows[upper], rows[lower]]
        upper, lower = upper[kept], lower[kept]
    counts = np.bincount(rows[upper], minlength=size)
    gaps = -counts % BATCH
    first = np.append(0, np.cumsum(counts + gaps))
    pairs = np.zeros((3, first[-1]), np.int32)
    pairs[0] = size
    pairs[:, np.arange(len(upper)) + np.repeat(np.cumsum(gaps) - gaps, counts)] = rows[lower], lower, upper
    return first, pairs


def _runs(
    start: np.ndarray, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, supernodes: bool
) -> tuple[np.ndarray, ...]:
    """``entries``, which are sorted by row, gathered by supernode. Thinning leaves none but single columns."""
    counts = np.diff(start)
    parent = np.where(counts > 0, np.append(rows, 0)[start[:-1]], -1)
    continues = supernodes & (parent[:-1] == np.arange(1, len(counts))) & (counts[:-1] == counts[1:] + 1)
    supernode = np.cumsum(np.append(True, ~continues))
    row, column = rows[entries], columns[entries]
    opens = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(supernode[column], prepend=-1) != 0))
    first = column[opens]
    runs = np.column_stack([first, first + np.diff(opens, append=len(row)), start[first + 1] - entries[opens]])
    return np.searchsorted(row[opens], np.arange(len(start))), runs
