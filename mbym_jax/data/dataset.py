"""A checked table, joined to its graph."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.term_rows import Levels, TermRows
from mbym_jax.graph import Graph

Exposure = Literal["expected", "trials", "none"]


class Transform(NamedTuple):
    """The scale on which Gaussian responses are fitted.

    Attributes
    ----------
    around : (row,)
        Where the delta method carries each standard error over: at the response that came with it, or NaN.
    """

    name: Literal["logit", "log"]
    around: np.ndarray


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
    read
        Two lines on what was read, to hold against the source. Fits of earlier releases have none.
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
    read: tuple[str, ...] = ()
    transform: Transform | None = None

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

    def uses_neighbours(self, latent: str | None) -> bool:
        """Whether a model with this ``latent`` has a term on a map. Without terms, the default ``latent`` is one."""
        on_areas = [factor.structure for term in self.effects for factor in term.factors if factor.graph is not None]
        if latent is None and not self.effects:
            return True
        return not {*on_areas, latent} <= {None, "none", "iid", "generic0", "generic1", "generic2"}

    def column_named(self, name: str) -> str:
        """The table's own spelling of a column that the reader found, perhaps in another letter case."""
        return name if name in self.table else next(own for own in self.table if own.casefold() == name.casefold())
