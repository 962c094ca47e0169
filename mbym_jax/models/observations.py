"""The rows that enter the likelihood, as arrays that compiled functions take as arguments."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.projection import Projection
from mbym_jax.models.families import Likelihood
from mbym_jax.models.priors.parameters import Values


class Rows(NamedTuple):
    """Rows sorted by cell.

    Attributes
    ----------
    design : (term, row)
    known : (row,)
        The expected count, the trials or the standard error, or else 1.
    response : (row,) or (value, row)
        For suppressed counts, every value that each may have.
    constant
        The part of the log likelihood that no parameter enters, and ``-inf`` where ``response`` is padding.
    reads
        One for each term.
    place : (row,)
        Each row's place among the informative rows of the table.
    weights : (row,)
        What multiplies the log likelihood.
    columns : (row,) each
        Those that a user's family reads.
    peak : (row,)
        For a likelihood that may not be log-concave, the linear predictor at which the row's is highest, or NaN.
    """

    design: Array
    outcome: Array
    known: Array
    response: Array
    constant: Array
    offset: Array | None = None
    weights: Array | None = None
    reads: tuple[Projection, ...] = ()
    place: Array | None = None
    columns: Values | None = None
    peak: Array | None = None

    def fixed_part(self, beta: Array) -> Array:
        """``X beta + offset``."""
        return beta @ self.design if self.offset is None else beta @ self.design + self.offset

    def predictor(self, fixed_part: Array, effects: Sequence[Array], loadings: Sequence[Array | None]) -> Array:
        """The ``fixed_part``, and what the rows read of each term's effect."""
        terms = zip(self.reads, effects, loadings, strict=True)
        return sum((read.times(effect, its_loadings) for read, effect, its_loadings in terms), fixed_part)

    def log_likelihood(self, family: Likelihood, eta: Array, extra: Values) -> Array:
        """Each row's weighted log likelihood. A range is summed term by term, which stays exact in the tails."""
        terms = family.log_kernel(self.response, eta, self.known, self.outcome, extra, self.columns) + self.constant
        total = terms if terms.ndim == 1 else jax.nn.logsumexp(terms, axis=0)
        return total if self.weights is None else self.weights * total


Observations = tuple[Rows, ...]


def blocks_of_rows(dataset: Dataset, width: int | None = None) -> list[np.ndarray]:
    """The informative rows, with known responses in one block and ranges in another unless ``width`` is set."""
    rows = np.flatnonzero(dataset.informative)
    rows = rows[np.argsort(dataset.cell[rows], kind="stable")]
    known = (dataset.lower == dataset.upper)[rows]
    return [rows] if width else [block for block in (rows[known], rows[~known]) if len(block)]


def observations_of(dataset: Dataset, family: Likelihood, width: int | None = None) -> Observations:
    """The likelihood's arguments.

    Parameters
    ----------
    width
        Treat every row as a range of up to this many values, so that shapes do not depend on the responses.
    """
    blocks = []
    for rows in blocks_of_rows(dataset, width):
        peak = None if family.has_plain_shape else jax.device_put(family.peaks(dataset, rows))
        blocks.append(rows_of(dataset, family, rows, width)._replace(peak=peak))
    return tuple(blocks)


def hiding(observations: Observations, dataset: Dataset, hidden: np.ndarray) -> Observations:
    """With the weight 0 in the ``hidden`` rows ``(row,)`` of the table. No shape depends on which those are."""
    weights = np.where(hidden, 0.0, 1.0 if dataset.weights is None else dataset.weights)
    blocks = zip(observations, blocks_of_rows(dataset), strict=True)
    return tuple(block._replace(weights=jax.device_put(weights[rows])) for block, rows in blocks)


def rows_of(dataset: Dataset, family: Likelihood, rows: np.ndarray, width: int | None = None) -> Rows:
    """One block of ``observations_of``."""
    lower, upper = dataset.lower[rows], dataset.upper[rows]
    outcome, known = dataset.outcome[rows], family.known(dataset)[rows]
    count = width or int((upper - lower).max()) + 1
    values = lower if count == 1 else lower + np.arange(count)[:, None]
    response = np.minimum(values, upper)
    constant = np.where(values <= upper, family.log_constant(response, known, outcome), -np.inf)
    design = np.ascontiguousarray(dataset.design[rows].T)
    offset, weights = (None if values is None else values[rows] for values in (dataset.offset, dataset.weights))
    columns = {name: dataset.columns[name][rows] for name in family.columns} or None
    block = Rows(*jax.device_put((design, outcome, known, response, constant, offset, weights)))
    return block._replace(columns=jax.device_put(columns))
