"""An rgeneric's precision, mean, constant and prior at any ``theta``, under R-INLA's rules for them."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.r_code.process import BadAnswerError, RError, RProcess


class Pattern:
    """The upper triangle of the model's graph, column by column. That is the order of ``optimize = TRUE``."""

    def __init__(self, graph: sparse.csc_array) -> None:
        self.size = graph.shape[0]
        rows, columns = _places(graph)
        self._keys = np.unique((columns * self.size + rows)[rows <= columns])
        self.columns, self.rows = np.divmod(self._keys, self.size)
        self.on_diagonal = np.flatnonzero(self.rows == self.columns)

    def entries_of(self, matrix: sparse.csc_array) -> tuple[np.ndarray, bool]:
        """Return the matrix's values on the pattern, and whether its upper triangle has any elsewhere."""
        rows, columns = _places(matrix)
        keys = columns * self.size + rows
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        is_within = self._keys[place] == keys
        entries = np.zeros(len(self._keys))
        entries[place[is_within]] = matrix.data[is_within]
        return entries, bool(matrix.data[~is_within & (rows <= columns)].any())

    def upper(self, entries: np.ndarray) -> sparse.csc_array:
        """Return the upper triangle that has these values."""
        return sparse.csc_array((entries, self.rows, np.append(0, self.on_diagonal + 1)), shape=(self.size,) * 2)

    def symmetric(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the whole matrix, without its zeros."""
        upper = self.upper(entries)
        matrix = sparse.csr_array(upper + sparse.triu(upper, 1).T)
        matrix.eliminate_zeros()
        return matrix.sorted_indices()

    def times(self, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Multiply ``x`` by the whole matrix."""
        above = np.bincount(self.rows, entries * x[self.columns], self.size)
        below = np.bincount(self.columns, entries * x[self.rows], self.size)
        return above + below - entries[self.on_diagonal] * x


class Answer(NamedTuple):
    """What the code returns at one ``theta``.

    Attributes
    ----------
    log_constant
        None for ``numeric(0)``, which leaves it to R-INLA.
    entries
        Those of ``Q`` on the pattern.
    leaves_graph
        Whether ``Q`` has others, which R-INLA ignores.
    """

    log_prior: float
    log_constant: float | None
    mean: np.ndarray
    entries: np.ndarray
    leaves_graph: bool


def _places(matrix: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indices.astype(np.int64), np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def _matrix(vectors: list[np.ndarray]) -> sparse.csc_array:
    shape, starts, rows = (vector.astype(np.int64) for vector in vectors[:3])
    return sparse.csc_array((vectors[3], rows, starts), shape=tuple(shape))


def _number(vector: np.ndarray, cmd: str) -> float | None:
    if len(vector) > 1:
        raise BadAnswerError(f"its {cmd} has {len(vector):,} numbers, and must have one or none")
    if not np.isfinite(vector).all():
        raise BadAnswerError(f"its {cmd} is {vector[0]}")
    return float(vector[0]) if len(vector) else None


def failure(cause: RError, theta: np.ndarray | None = None) -> RError:
    """Return an error of the same kind, as a sentence that says where it arose."""
    where = "" if theta is None else f" at theta = c({', '.join(f'{value:.6g}' for value in theta)})"
    return type(cause)(f"the model's R code failed{where}: {str(cause).rstrip('.')}.")


class Definition:
    """A serialised list with a ``definition`` and ``optimize``. R is started when it is first asked."""

    def __init__(self, serialised: bytes) -> None:
        self._serialised, self._lock = serialised, threading.Lock()
        self._process: RProcess | None = None

    @cached_property
    def _described(self) -> tuple[np.ndarray, Pattern]:
        try:
            initial, *vectors = self._ask("describe", np.zeros(0))
            graph = _matrix(vectors)
            if graph.shape[0] != graph.shape[1] or not graph.shape[0]:
                raise BadAnswerError(f"its graph is {graph.shape[0]:,} by {graph.shape[1]:,}, and must be square")
        except BadAnswerError as error:
            raise failure(error) from None
        return initial, Pattern(graph)

    @property
    def initial(self) -> np.ndarray:
        """Return its initial values, which give the length of ``theta``."""
        return self._described[0]

    @property
    def pattern(self) -> Pattern:
        """Return its graph."""
        return self._described[1]

    def at(self, theta: np.ndarray) -> Answer | None:
        """Evaluate it. Where its prior is 0, nothing else is asked and the result is None."""
        pattern = self.pattern
        log_prior, *rest = self._ask("evaluate", theta)
        if not rest:
            return None
        log_constant, mean, *precision = rest
        if len(mean) not in (0, pattern.size) or not np.isfinite(mean).all():
            raise BadAnswerError(f"its mu must be numeric(0) or {pattern.size:,} finite numbers")
        if len(precision) == 1:
            entries, leaves_graph = precision[0], False
            if len(entries) != len(pattern.rows):
                raise BadAnswerError(
                    f"with optimize = TRUE its Q must have the {len(pattern.rows):,} values of its graph's upper "
                    f"triangle, and it has {len(entries):,}"
                )
        else:
            matrix = _matrix(precision)
            if matrix.shape != (pattern.size,) * 2:
                raise BadAnswerError(
                    f"its Q is {matrix.shape[0]:,} by {matrix.shape[1]:,}, and its graph has {pattern.size:,} nodes"
                )
            entries, leaves_graph = pattern.entries_of(matrix)
        if not np.isfinite(entries).all():
            raise BadAnswerError("its Q has an entry that is missing or infinite")
        return Answer(
            _number(log_prior, "log.prior") or 0.0,
            _number(log_constant, "log.norm.const"),
            mean if len(mean) else np.zeros(pattern.size),
            entries,
            leaves_graph,
        )

    def close(self) -> None:
        """End R. It starts again if it is needed."""
        with self._lock:
            if self._process is not None:
                self._process.close()

    def _ask(self, request: str, theta: np.ndarray) -> list[np.ndarray]:
        with self._lock:
            if self._process is None or not self._process.is_open:
                self._process = RProcess(self._serialised)
            return self._process.ask(request, theta)
