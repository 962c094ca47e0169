"""A checked table, joined to its graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.formula import build_design, check_rank, read_pair
from mbym_jax.data.response import read_counts, read_exposure, read_measurements, read_trials, standardise
from mbym_jax.data.table import Table, look_alikes
from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.graph import Graph

MAX_OUTCOMES = 64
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
        The long table itself.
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
        return ~np.isnan(self.lower) & (self.exposure > 0)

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


def build_dataset(
    formula: str,
    table: Table,
    graph: Graph,
    area: np.ndarray,
    kind: Exposure,
    *,
    outcome: str | None = None,
    expected: str | None = None,
    population: str | None = None,
    trials: str | None = None,
    strata: Sequence[str] | None = None,
    suppressed: Mapping[str, Sequence[int]] | None = None,
) -> Dataset:
    """Check every cell that the model reads. ``area`` holds each row's position in the graph."""
    if strata and population is None:
        raise InputError("strata standardises a population, so it needs population in place of expected.")
    if suppressed and kind == "none":
        raise InputError("suppressed is for counts, and this family models measurements.")

    categories = {}
    codes = np.zeros(len(table), dtype=int)
    if outcome is not None:
        codes, names = pd.factorize(table.labels(outcome))
        _check_outcomes(list(names), table, outcome)
        categories[outcome] = pd.Categorical.from_codes(codes, list(names))
    design = build_design(formula, table, categories)
    _check_exposure_keys(kind, design.failures is not None, expected=expected, population=population, trials=trials)
    outcomes = (design.response,) if outcome is None else tuple(names)

    if kind == "none":
        response = read_measurements(table, design.response)
    else:
        response = read_counts(table, design.response, suppressed)
    exposure = np.ones(len(table))
    if design.failures is not None:
        exposure = read_pair(table, design.response, response, design.failures, trials, suppressed)
    elif trials is not None:
        exposure = read_trials(table, trials, response, design.response)
    elif expected is not None:
        exposure = read_exposure(table, expected, response)
    elif population is not None:
        exposure = standardise(table, population, response, [codes, *(table.labels(name) for name in strata or ())])
    elif kind == "expected":
        notice('Neither expected nor population is set, so every expected count is 1 and a "risk" is a mean count.')
    if kind == "trials":
        np.minimum(response.upper, exposure, out=response.upper)

    dataset = Dataset(
        graph, design.response, outcomes, design.terms, area, codes, design.matrix, *response, exposure, table.frame
    )
    for at, name in enumerate(outcomes):
        if not dataset.informative[codes == at].any():
            raise InputError(f'{table.source}: no row of "{name}" has both a response and a positive exposure.')
    check_rank(design, dataset.informative)
    return dataset


def _check_exposure_keys(kind: Exposure, has_pair: bool, **given: str | None) -> None:
    if has_pair and kind != "trials":
        raise InputError(
            'cbind() in the formula gives cases and non-cases, so it needs family = "binomial". For another family, '
            'put one column before the "~". For several outcomes, set outcome or wide.'
        )
    allowed = {"expected": ("expected", "population"), "trials": ("trials",), "none": ()}[kind]
    keys = [key for key, column in given.items() if column is not None]
    if wrong := [key for key in keys if key not in allowed]:
        takes = " or ".join(allowed) or "no exposure"
        raise InputError(f"{wrong[0]} does not go with this family, which takes {takes}.")
    if len(keys) > 1:
        raise InputError("Set expected or population, not both.")
    if kind == "trials" and not keys and not has_pair:
        raise InputError("The binomial family needs trials, the column of numbers at risk, or cbind(y, n - y) ~ ...")


def _check_outcomes(names: list[str], table: Table, column: str) -> None:
    if len(names) > MAX_OUTCOMES:
        raise InputError(
            f'{table.source}: column "{column}" names {len(names)} outcomes, and the limit is {MAX_OUTCOMES}.'
        )
    if twins := look_alikes(names):
        raise InputError(
            f'{table.source}: the outcomes {first_few(twins)} in "{column}" look alike. Spell them one way.'
        )
