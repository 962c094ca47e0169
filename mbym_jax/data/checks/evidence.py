"""What the checks look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.formula.syntax import tokens_of
from mbym_jax.data.response import ResponseKind
from mbym_jax.data.shaping.series import column_codes, combined
from mbym_jax.data.tables.table import Table
from mbym_jax.data.term_rows import Levels
from mbym_jax.data.totals.labels import crossed
from mbym_jax.settings import DataSettings


@dataclass(frozen=True)
class Evidence:
    """A dataset, with the table and the settings that it was read from. Arrays are ``(row,)``."""

    dataset: Dataset
    table: Table
    data: DataSettings
    formula: str
    kinds: list[ResponseKind]

    @cached_property
    def counts(self) -> np.ndarray:
        """NaN for a measurement, and for a count that is missing or suppressed."""
        are_counts = np.array([kind.exposure != "none" for kind in self.kinds])
        return np.where(are_counts[self.dataset.outcome], self.dataset.response, np.nan)

    @cached_property
    def period(self) -> np.ndarray:
        """0 without ``time``."""
        return self.dataset.periods.row if self.dataset.periods else np.zeros(len(self.table), dtype=int)

    @cached_property
    def order(self) -> Levels | None:
        """The periods, or else the first levels in order that a term is on."""
        levels = [self.dataset.periods, *(factor.levels for term in self.dataset.effects for factor in term.factors)]
        plain = [found for found in levels if found and found.is_one_each]
        ordered = (found for found in plain if found.values is not None and found.row.min() >= 0)
        return next((found for found in ordered if self.table.find(next(iter(found.labels)))), None)

    @cached_property
    def stratum(self) -> np.ndarray:
        """0 without ``strata``."""
        return combined(self.table, self.data.strata or ())

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The codes of each column but the response and the exposure."""
        return column_codes(self.table, (self.dataset.response_name, self.data.exposure_column))

    @cached_property
    def modelled(self) -> list[str]:
        """Those of ``columns`` that the formula names."""
        words = {token.word.casefold() for token in tokens_of(self.formula)}
        return [name for name in self.columns if name.casefold() in words]

    @cached_property
    def risk(self) -> np.ndarray:
        """One code for the rows that no period, term or covariate tells apart."""
        dataset = self.dataset
        levels = [factor.levels for term in dataset.effects for factor in term.factors]
        levels += [copies for term in dataset.effects for copies in (term.by, term.loading) if copies]
        columns = [dataset.cell, self.period, *(found.codes for found in levels), *dataset.design.T]
        columns += [term.slope for term in dataset.effects if term.slope is not None]
        return crossed(*(pd.factorize(column)[0] for column in columns))
