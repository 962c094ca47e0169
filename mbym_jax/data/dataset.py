"""A checked table, joined to its graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.term_rows import Levels, TermRows
from mbym_jax.graph import Graph

Exposure = Literal["expected", "trials", "none"]


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows of a long table, in the user's order. A cell is one area and one outcome.

    Attributes
    ----------
    area, outcome : (row,)
        Positions in ``graph.ids`` and ``outcomes``.
    design : (row, term)
        ``X``.
    lower, upper : (row,)
        The response's range: one value if it is known, and NaN if it is missing.
    exposure : (row,)
        Expected counts or trials, or 1 for measurements.
    table
        The long table itself, which is kept for the user and for names.
    structure : sparse (area, area)
        generic2's ``C``, if there is one.
    effects
        The formula's structured terms. ``terms`` names the columns of ``X``.
    periods
        The levels of the column ``time``.
    offset, weights, sd : (row,) or None
        What is added to the linear predictor, what multiplies the log likelihood, and the known standard errors.
    """

    graph: Graph
    response_name: str
    outcomes: tuple[str, ...]
    terms: tuple[str, ...]
    area: np.ndarray
    outcome: np.ndarray
    design: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    exposure: np.ndarray
    table: pd.DataFrame
    structure: sparse.csr_array | None = None
    effects: tuple[TermRows, ...] = ()
    periods: Levels | None = None
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None
    sd: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outcomes and of areas."""
        return len(self.outcomes), self.graph.n

    @property
    def cell(self) -> np.ndarray:
        """Each row's position in a flattened ``(outcome, area)`` array."""
        return self.outcome * self.graph.n + self.area

    @property
    def response(self) -> np.ndarray:
        """The responses, with NaN for those that are missing or suppressed."""
        return np.where(self.lower == self.upper, self.lower, np.nan)

    @property
    def informative(self) -> np.ndarray:
        """Whether each row enters the likelihood."""
        return ~np.isnan(self.lower) & (self.exposure > 0) & (self.weights is None or self.weights > 0)

    def column_named(self, name: str) -> str:
        """The table's own spelling of a column that the reader found, perhaps in another letter case."""
        return name if name in self.table else next(own for own in self.table if own.casefold() == name.casefold())

    def cell_labels(self) -> dict[str, np.ndarray]:
        """The columns ``area`` and ``outcome`` of a table with a row for each cell."""
        return {
            "area": np.tile(np.array(self.graph.ids, dtype=object), len(self.outcomes)),
            "outcome": np.repeat(np.array(self.outcomes, dtype=object), self.graph.n),
        }

    def cell_totals(self, values: np.ndarray) -> np.ndarray:
        """Sums of ``values`` over each cell's rows. NaN if the cell has no row, or any value is NaN."""
        cells = self.graph.n * len(self.outcomes)
        has_rows = np.bincount(self.cell, minlength=cells) > 0
        return np.where(has_rows, np.bincount(self.cell, values, minlength=cells), np.nan)

    @cached_property
    def prediction(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """What gives each cell's risk: a design, its rows' cells, and the weights ``(cell, row)``.

        A cell's rows are weighted by their exposure. A cell without a row gets one, with the mean
        covariates of its outcome.
        """
        outcomes, areas = self.shape
        empty = np.setdiff1d(np.arange(outcomes * areas), self.cell)
        means = np.stack([self.design[self.outcome == at].mean(axis=0) for at in range(outcomes)])
        cell = np.concatenate([self.cell, empty])
        weight = np.concatenate([np.nan_to_num(self.exposure), np.ones(len(empty))])
        weight = np.where(np.bincount(cell, weight)[cell] > 0, weight, 1.0)
        shares = sparse.csr_array((weight / np.bincount(cell, weight)[cell], (cell, np.arange(len(cell)))))
        return np.concatenate([self.design, means[empty // areas]]), cell, shares
