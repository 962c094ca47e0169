"""The draws of a fit, and the tables that follow from them."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.data.dataset import Dataset
from mbym_jax.graph import Graph
from mbym_jax.models.families import FAMILIES
from mbym_jax.models.observations import blocks_of_rows, rows_of
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.models.simulation import draw_responses
from mbym_jax.results.convergence import Convergence, check_convergence
from mbym_jax.results.criteria import Criteria, criteria_of
from mbym_jax.results.diagnostics import summarise
from mbym_jax.results.layout import SAMPLE, for_arviz, scalars
from mbym_jax.sampling.devices import on_host, usable_cores

# Work on draws goes through blocks of about this many values.
BLOCK_VALUES = 1_000_000
# The pointwise log likelihood is stored with the draws up to this many values.
STORED_LOG_LIKELIHOOD = 20_000_000
AREA_COLUMNS = ["area", "outcome", "observed", "expected", "mean", "sd", "q025", "q50", "q975", "exceedance"]
Part = TypeVar("Part")


class Result:
    """Draws with the data that they came from.

    Attributes
    ----------
    run
        The contents of ``run.json``: the config with every default filled in, versions and times.
    """

    def __init__(self, dataset: Dataset, groups: Mapping[str, xr.Dataset], run: dict[str, Any]) -> None:
        self._dataset, self._groups, self.run = dataset, dict(groups), run
        self._family = FAMILIES[run["config"]["model"]["family"]]
        self._posterior = self._groups["posterior"]
        self._sample_shape = tuple(self._posterior.sizes[dim] for dim in SAMPLE)

    @property
    def graph(self) -> Graph:
        """The graph that was fitted."""
        return self._dataset.graph

    @property
    def table(self) -> pd.DataFrame:
        """The table that was fitted, in long form. ``row`` in the draws counts its rows from 0."""
        return self._dataset.table.copy()

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an InferenceData before its version 1.0, and a DataTree from then on."""
        return for_arviz(self._all_groups())

    def _all_groups(self) -> dict[str, xr.Dataset]:
        rows = np.flatnonzero(self._dataset.informative)
        if "observed_data" not in self._groups:
            observed = {"response": ("row", self._dataset.response[rows])}
            self._groups["observed_data"] = xr.Dataset(observed, {"row": rows})
        small = len(rows) * np.prod(self._sample_shape) <= STORED_LOG_LIKELIHOOD
        if small and "log_likelihood" not in self._groups:
            self._groups["log_likelihood"] = self.log_likelihood().to_dataset()
        return self._groups

    def summary(self) -> pd.DataFrame:
        """Fixed effects and hyperparameters, with R-hat, ESS and the Monte Carlo error of the mean."""
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        names, draws = zip(*scalars(self._posterior), strict=True)
        return summarise(np.stack(draws)).set_index(pd.Index(names, name="parameter"))

    def areas(self, diagnostics: bool = False) -> pd.DataFrame:
        """One row for each area and outcome: a GeoDataFrame when the graph has geometry.

        The estimates are of the relative risk ``exp(X beta + Z)``, and ``exceedance`` is ``P(risk > 1)``.
        For other families they are of the inverse link, and exceedance is over the outcome's overall level.

        Parameters
        ----------
        diagnostics
            Add each row's Monte Carlo error, ESS and R-hat.
        """
        table = (self._areas if diagnostics else self._areas[AREA_COLUMNS]).copy()
        if self.graph.geometry is None:
            return table
        import geopandas

        shapes = self.graph.geometry.iloc[np.arange(len(table)) % self.graph.n].reset_index(drop=True)
        return geopandas.GeoDataFrame(table, geometry=shapes)

    @cached_property
    def _areas(self) -> pd.DataFrame:
        data, (outcomes, areas) = self._dataset, self._dataset.shape
        reference = np.repeat(self._reference, areas)

        def describe(cells: np.ndarray) -> pd.DataFrame:
            risk = self._risk(cells)
            return summarise(risk).assign(exceedance=(risk > reference[cells, None, None]).mean(axis=(1, 2)))

        observed, exposure = data.cell_totals(data.response), data.cell_totals(data.exposure)
        measured = self._family.exposure == "none"
        table = pd.concat(self._in_blocks(describe, np.arange(outcomes * areas)), ignore_index=True).assign(
            **data.cell_labels(),
            observed=observed / exposure if measured else observed,
            expected=reference if measured else exposure * reference,
        )
        return table[AREA_COLUMNS + [name for name in table if name not in AREA_COLUMNS]]

    @cached_property
    def _reference(self) -> np.ndarray:
        """The level, for each outcome, that exceedance refers to."""
        data, rows = self._dataset, self._dataset.informative
        if self._family.reference is not None:
            return np.full(len(data.outcomes), self._family.reference)
        middle = (data.lower + data.upper)[rows] / 2
        return np.bincount(data.outcome[rows], middle) / np.bincount(data.outcome[rows], data.exposure[rows])

    @cached_property
    def convergence(self) -> Convergence:
        """The checks of R-hat, ESS and divergences. Print it for the verdict and any remedy."""
        areas = self._areas.set_index("the risk of area " + self._areas["area"] + " for " + self._areas["outcome"])
        divergences = int(self._groups["sample_stats"]["diverging"].sum())
        sampler = self.run["config"]["sampler"]
        causes = partial(groups_without_cases, self._dataset, self._family)
        return check_convergence(self._summary, areas, divergences, sampler, self._sample_shape[1], causes)

    @property
    def converged(self) -> bool:
        """Whether every check of ``convergence`` passed."""
        return self.convergence.converged

    @property
    def _cautions(self) -> list[str]:
        """Where the priors, and not the data, decide a result, beyond what ``convergence`` says."""
        return [line for line in self.run.get("cautions", ()) if line not in self.convergence.problems]

    def _area_names(self) -> np.ndarray | None:
        """Each area's name, if the config has ``area_name``."""
        column = self.run["config"]["data"].get("area_name")
        if column is None:
            return None
        names = np.full(self.graph.n, "", dtype=object)
        names[self._dataset.area] = self._dataset.table[column].astype("string").fillna("").to_numpy(object)
        return names

    def _blocks(self, items: np.ndarray, width: int = 1) -> list[np.ndarray]:
        size = max(BLOCK_VALUES // (int(np.prod(self._sample_shape)) * width), 1)
        return [items[at : at + size] for at in range(0, len(items), size)]

    def _in_blocks(self, work: Callable[[np.ndarray], Part], items: np.ndarray) -> list[Part]:
        with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            return list(pool.map(work, self._blocks(items)))

    def _effect(self, cells: np.ndarray) -> np.ndarray:
        """Draws ``(cell, chain, draw)`` of ``Z``."""
        effect = self._posterior["effect"].values[:, :, cells % self.graph.n, cells // self.graph.n]
        return np.ascontiguousarray(np.moveaxis(effect, -1, 0), dtype=float)

    def _predictor(self, design: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Draws ``(row, chain, draw)`` of ``X beta + Z``."""
        if not design.shape[1]:
            return self._effect(cells)
        return self._effect(cells) + np.tensordot(design, self._posterior["beta"].values, (1, 2))

    def _row_predictor(self, rows: np.ndarray) -> np.ndarray:
        return self._predictor(self._dataset.design[rows], self._dataset.cell[rows])

    def _risk(self, cells: np.ndarray) -> np.ndarray:
        """Draws ``(cell, chain, draw)`` of the inverse link, averaged over each cell's rows."""
        design, cell_of_row, shares = self._dataset.prediction
        shares = shares[cells]
        rows = np.unique(shares.indices)
        means = self._family.mean(self._predictor(design[rows], cell_of_row[rows]))
        return (shares[:, rows] @ means.reshape(len(rows), -1)).reshape(len(cells), *self._sample_shape)

    def _extra(self) -> dict[str, np.ndarray]:
        """Draws ``(sample, outcome)`` of the family's own parameters."""
        count = int(np.prod(self._sample_shape))
        return {name: self._posterior[name].values.reshape(count, -1) for name in self._family.parameter_names}

    def _log_likelihood_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, their log likelihoods ``(row, sample)``, and those at the posterior mean of the predictor."""
        data, family, extra = self._dataset, self._family, self._extra()
        extra = {name: np.concatenate([values, values.mean(axis=0, keepdims=True)]) for name, values in extra.items()}
        evaluate = jax.jit(jax.vmap(lambda rows, eta, extra: rows.log_likelihood(family, eta, extra), (None, 1, 0), 1))
        for alike in blocks_of_rows(data):
            width = int((data.upper - data.lower)[alike].max()) + 1
            for rows in self._blocks(alike, width):
                eta = self._row_predictor(rows).reshape(len(rows), -1)
                with on_host():
                    given = rows_of(data, family, rows, width), np.column_stack([eta, eta.mean(axis=1)]), extra
                    values = np.asarray(evaluate(*given))
                yield rows, values[:, :-1], values[:, -1]

    def log_likelihood(self) -> xr.DataArray:
        """The log likelihood ``(chain, draw, row)`` of each row that has a response."""
        if "log_likelihood" in self._groups:
            return self._groups["log_likelihood"]["response"]
        informative = np.flatnonzero(self._dataset.informative)
        table = np.empty((*self._sample_shape, len(informative)))
        for rows, values, _ in self._log_likelihood_blocks():
            table[..., np.searchsorted(informative, rows)] = values.T.reshape(*self._sample_shape, -1)
        coords = {dim: self._posterior[dim] for dim in SAMPLE} | {"row": informative}
        return xr.DataArray(table, coords, (*SAMPLE, "row"), "response")

    def criteria(self) -> Criteria:
        """PSIS-LOO, WAIC and DIC. Print it for the totals, and for a warning if LOO is unreliable."""
        return self._criteria

    @cached_property
    def _criteria(self) -> Criteria:
        return criteria_of(self._log_likelihood_blocks())

    def posterior_predictive(self, draws: int | None = None, seed: int = 1) -> xr.DataArray:
        """New responses ``(chain, draw, row)`` for every row, those with a missing or suppressed one included.

        Parameters
        ----------
        draws
            Use about this many evenly spaced draws of each chain, and not all.
        """
        data, (chains, length) = self._dataset, self._sample_shape
        kept = np.arange(0, length, max(length // max(draws or length, 1), 1))
        rows = np.arange(len(data.area))
        eta = np.concatenate([self._row_predictor(block)[..., kept] for block in self._blocks(rows)])
        extra = {name: v.reshape(chains, length, -1)[:, kept][..., data.outcome] for name, v in self._extra().items()}
        drawn = draw_responses(self._family, data, np.moveaxis(eta, 0, -1), extra, np.random.default_rng(seed))
        return xr.DataArray(
            drawn, {"chain": np.arange(chains), "draw": kept, "row": rows}, (*SAMPLE, "row"), "response"
        )
