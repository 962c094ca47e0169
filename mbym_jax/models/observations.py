"""The rows that enter the likelihood, as arrays that compiled functions take as arguments."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.data.dataset import Dataset
from mbym_jax.linalg import AnyArray
from mbym_jax.models.families import Likelihood
from mbym_jax.models.priors.parameters import Values


class Read(NamedTuple):
    """What each row takes from one term: ``slope loadings[level] effect[position]``. Arrays are ``(row,)``."""

    position: AnyArray
    slope: AnyArray | None
    level: AnyArray | None

    def of(self, effect: Array, loadings: Array | None) -> Array:
        """For the model's flat ``effect``, and the term's ``loadings`` ``(level,)``."""
        own = effect.at[self.position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        own = own if self.slope is None else own * self.slope
        return own if loadings is None else own * loadings[self.level]


class Rows(NamedTuple):
    """Rows sorted by cell.

    Attributes
    ----------
    design : (term, row)
    cell : (row,) or None
        None when there is exactly one row for every cell, which saves a gather and a scatter.
    known : (row,)
        The expected count, the trials or the standard error, or else 1.
    response : (row,) or (value, row)
        For suppressed counts, every value that each may have.
    constant
        The part of the log likelihood that no parameter enters, and ``-inf`` where ``response`` is padding.
    reads
        One for each term, or None if the model has one effect on the cells.
    place : (row,)
        Each row's place among the informative rows of the table.
    weights : (row,)
        What multiplies the log likelihood.
    """

    design: Array
    cell: Array | None
    outcome: Array
    known: Array
    response: Array
    constant: Array
    offset: Array | None = None
    reads: tuple[Read, ...] | None = None
    place: Array | None = None
    weights: Array | None = None

    def fixed_part(self, beta: Array) -> Array:
        """``X beta + offset``."""
        return beta @ self.design if self.offset is None else beta @ self.design + self.offset

    def predictor(self, beta: Array, effect: Array, loadings: Sequence[Array | None] = ()) -> Array:
        """The fixed part and the effects. ``loadings`` go with ``reads``."""
        flat, total = effect.reshape(-1), self.fixed_part(beta)
        if self.reads is not None:
            return sum((read.of(flat, own) for read, own in zip(self.reads, loadings, strict=True)), total)
        if self.cell is None:
            return total + flat
        return total + flat.at[self.cell].get(mode="promise_in_bounds", indices_are_sorted=True)

    def log_likelihood(self, family: Likelihood, eta: Array, extra: Values) -> Array:
        """Each row's weighted log likelihood. A range is summed term by term, which stays exact in the tails."""
        terms = family.log_kernel(self.response, eta, self.known, self.outcome, extra) + self.constant
        total = terms if terms.ndim == 1 else jax.nn.logsumexp(terms, axis=0)
        return total if self.weights is None else self.weights * total

    def to_cells(self, values: Array, cells: int) -> Array:
        """Sums of ``(..., row)`` over each cell."""
        if self.cell is None:
            return values
        return jnp.zeros((*values.shape[:-1], cells)).at[..., self.cell].add(values, indices_are_sorted=True)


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
    return tuple(rows_of(dataset, family, rows, width) for rows in blocks_of_rows(dataset, width))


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
    cell = dataset.cell[rows].astype(np.int32)
    complete = len(cell) == np.prod(dataset.shape) and np.array_equal(cell, np.arange(len(cell)))
    design = np.ascontiguousarray(dataset.design[rows].T)
    offset, weights = (None if own is None else own[rows] for own in (dataset.offset, dataset.weights))
    cells = None if complete else cell
    arrays = jax.device_put((design, cells, outcome, known, response, constant, offset))
    return Rows(*arrays)._replace(weights=jax.device_put(weights))
