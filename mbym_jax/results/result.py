"""The draws of a fit, and the tables that follow from them."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.data.dataset import Dataset
from mbym_jax.models.families import likelihood_of
from mbym_jax.models.model import Model
from mbym_jax.models.observations import blocks_of_rows, rows_of
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.models.simulation import draw_hyperprior
from mbym_jax.results.convergence import Convergence, check_convergence
from mbym_jax.results.criteria import Criteria, criteria_of
from mbym_jax.results.diagnostics import summarise
from mbym_jax.results.draws import SAMPLE, labelled, scalars
from mbym_jax.sampling.devices import on_host, usable_cores
from mbym_jax.settings import PriorSettings, Settings

# Work on draws goes through blocks of about this many values.
BLOCK_VALUES = 1_000_000
# The pointwise log likelihood is stored with the draws up to this many values.
STORED_LOG_LIKELIHOOD = 20_000_000
AREA_COLUMNS = ["area", "outcome", "observed", "expected", "mean", "sd", "q025", "q50", "q975", "exceedance"]
Part = TypeVar("Part")


class SampleShape(NamedTuple):
    """The numbers of chains, and of draws in each."""

    chains: int
    draws: int


class Result:
    """Draws with the data that they came from. Users see it through ``Fit``. Its tables are shared, so leave them be.

    Attributes
    ----------
    groups
        The draws, in ArviZ's groups.
    run
        The contents of ``run.json``.
    sampler_state
        The contents of ``sampler.npz``, from which the chains can go on.
    settings
        With every default filled in. They are those that ``run`` records, unless they are given.
    """

    def __init__(
        self,
        dataset: Dataset,
        groups: Mapping[str, xr.Dataset],
        run: dict[str, Any],
        sampler_state: bytes | None = None,
        settings: Settings | None = None,
        model: Model | None = None,
    ) -> None:
        self.dataset, self.groups, self.run, self.sampler_state = dataset, dict(groups), run, sampler_state
        self.settings = settings or Settings.from_record(run["config"])
        self.family = likelihood_of(self.settings.model.family, dataset)
        self.posterior = self.groups["posterior"]
        self.sample_shape = SampleShape(*(self.posterior.sizes[dim] for dim in SAMPLE))
        if model is not None:
            self.model = model

    @cached_property
    def model(self) -> Model:
        """The model, built again. If the settings have lost a prior, it has the default ones."""
        structure, priors = self.settings.model, self.settings.priors
        if self.settings.lost_a_prior:
            structure, priors = replace(structure, rankdef=None), PriorSettings()  # rankdef reweights a prior
        with on_host():
            return Model(self.dataset, structure, priors)

    @cached_property
    def hyperprior(self) -> dict[str, np.ndarray]:
        """Draws of each hyperparameter whose prior can be drawn from."""
        if self.settings.lost_a_prior:
            return {}
        count = 40_000 // max(len(self.dataset.outcomes) // 4, 1) ** 2
        return {name: draws[0] for name, draws in scalars(labelled(self.dataset, draw_hyperprior(self.model, count)))}

    def all_groups(self) -> dict[str, xr.Dataset]:
        """``groups``, with the observed data, and the log likelihood unless that is large."""
        rows = np.flatnonzero(self.dataset.informative)
        if "observed_data" not in self.groups:
            observed = {"response": ("row", self.dataset.response[rows])}
            self.groups["observed_data"] = xr.Dataset(observed, {"row": rows})
        small = len(rows) * np.prod(self.sample_shape) <= STORED_LOG_LIKELIHOOD
        if small and "log_likelihood" not in self.groups:
            self.groups["log_likelihood"] = self.log_likelihood().to_dataset()
        return self.groups

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each fixed effect and hyperparameter."""
        names, draws = zip(*scalars(self.posterior, self.dataset), strict=True)
        return summarise(np.stack(draws)).set_index(pd.Index(names, name="parameter"))

    @cached_property
    def areas(self) -> pd.DataFrame:
        """A row for each cell: ``AREA_COLUMNS``, and then the diagnostics of its risk."""
        data, (outcomes, areas) = self.dataset, self.dataset.shape
        reference = np.repeat(self.reference, areas)

        def describe(cells: np.ndarray) -> pd.DataFrame:
            risk = self.risk(cells)
            return summarise(risk).assign(exceedance=(risk > reference[cells, None, None]).mean(axis=(1, 2)))

        observed, exposure = data.cell_totals(data.response), data.cell_totals(data.exposure)
        counts = np.repeat(self.family.counts, areas)
        table = pd.concat(self.in_blocks(describe, np.arange(outcomes * areas)), ignore_index=True).assign(
            **data.cell_labels(),
            observed=observed / np.where(counts, 1, exposure),
            expected=np.where(counts, exposure, 1) * reference,
        )
        return table[AREA_COLUMNS + [name for name in table if name not in AREA_COLUMNS]]

    @cached_property
    def reference(self) -> np.ndarray:
        """The level, for each outcome, that exceedance refers to."""
        data, rows = self.dataset, self.dataset.informative
        middle = (data.lower + data.upper)[rows] / 2
        overall = np.bincount(data.outcome[rows], middle) / np.bincount(data.outcome[rows], data.exposure[rows])
        return np.array([family.reference or own for family, own in zip(self.family.of_outcome, overall, strict=True)])

    @cached_property
    def convergence(self) -> Convergence:
        """The checks of R-hat, ESS and divergences. Print it for the verdict and any remedy."""
        areas = self.areas.set_index("the risk of area " + self.areas["area"] + " for " + self.areas["outcome"])
        divergences = int(self.groups["sample_stats"]["diverging"].sum())
        causes = partial(groups_without_cases, self.dataset, self.family)
        return check_convergence(
            self.summary, areas, divergences, self.settings.sampler, self.sample_shape.draws, causes
        )

    @property
    def cautions(self) -> list[str]:
        """Where the priors, and not the data, decide a result, beyond what ``convergence`` says."""
        return [line for line in self.run.get("cautions", ()) if line not in self.convergence.problems]

    def area_names(self) -> np.ndarray | None:
        """Each area's name, if the config has ``area_name``."""
        column = self.settings.data.area_name
        if column is None:
            return None
        names = np.full(self.dataset.graph.n, "", dtype=object)
        names[self.dataset.area] = (
            self.dataset.table[self.dataset.column_named(column)].astype("string").fillna("").to_numpy(object)
        )
        return names

    def blocks(self, items: np.ndarray, width: int = 1) -> list[np.ndarray]:
        """``items`` in pieces whose draws hold about ``BLOCK_VALUES``, at ``width`` values for each."""
        size = max(BLOCK_VALUES // (int(np.prod(self.sample_shape)) * width), 1)
        return [items[at : at + size] for at in range(0, len(items), size)]

    def in_blocks(self, work: Callable[[np.ndarray], Part], items: np.ndarray) -> list[Part]:
        """``work`` on each of the ``blocks``, on all cores."""
        with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            return list(pool.map(work, self.blocks(items)))

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The chain and the draw of about ``count`` evenly spaced samples."""
        total = int(np.prod(self.sample_shape))
        chain, draw = np.unravel_index(np.arange(0, total, max(total // count, 1)), self.sample_shape)
        return chain, draw

    def effect(self, cells: np.ndarray) -> np.ndarray:
        """Draws ``(cell, chain, draw)`` of ``Z``."""
        effect = self.posterior["effect"].values[:, :, cells % self.dataset.graph.n, cells // self.dataset.graph.n]
        return np.ascontiguousarray(np.moveaxis(effect, -1, 0), dtype=float)

    def _predictor(self, design: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Draws ``(row, chain, draw)`` of ``X beta + Z``."""
        if not design.shape[1]:
            return self.effect(cells)
        return self.effect(cells) + np.tensordot(design, self.posterior["beta"].values, (1, 2))

    def row_predictor(self, rows: np.ndarray) -> np.ndarray:
        """Draws ``(row, chain, draw)`` of ``X beta + Z``, for rows of the table."""
        return self._predictor(self.dataset.design[rows], self.dataset.cell[rows])

    def risk(self, cells: np.ndarray) -> np.ndarray:
        """Draws ``(cell, chain, draw)`` of the inverse link, averaged over each cell's rows."""
        design, cell_of_row, shares = self.dataset.prediction
        shares = shares[cells]
        rows = np.unique(shares.indices)
        outcome = cell_of_row[rows, None, None] // self.dataset.graph.n
        means = self.family.inverse_link(self._predictor(design[rows], cell_of_row[rows]), outcome)
        return (shares[:, rows] @ means.reshape(len(rows), -1)).reshape(len(cells), *self.sample_shape)

    def extra(self) -> dict[str, np.ndarray]:
        """Draws ``(sample, outcome)`` of the family's own parameters."""
        count = int(np.prod(self.sample_shape))
        return {name: self.posterior[name].values.reshape(count, -1) for name in self.family.parameter_names}

    def _log_likelihood_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, their log likelihoods ``(row, sample)``, and those at the posterior mean of the predictor."""
        data, family, extra = self.dataset, self.family, self.extra()
        extra = {name: np.concatenate([values, values.mean(axis=0, keepdims=True)]) for name, values in extra.items()}
        evaluate = jax.jit(jax.vmap(lambda rows, eta, extra: rows.log_likelihood(family, eta, extra), (None, 1, 0), 1))
        for alike in blocks_of_rows(data):
            width = int((data.upper - data.lower)[alike].max()) + 1
            for rows in self.blocks(alike, width):
                eta = self.row_predictor(rows).reshape(len(rows), -1)
                with on_host():
                    given = rows_of(data, family, rows, width), np.column_stack([eta, eta.mean(axis=1)]), extra
                    values = np.asarray(evaluate(*given))
                yield rows, values[:, :-1], values[:, -1]

    def log_likelihood(self) -> xr.DataArray:
        """The log likelihood ``(chain, draw, row)`` of each row that has a response."""
        if "log_likelihood" in self.groups:
            return self.groups["log_likelihood"]["response"]
        informative = np.flatnonzero(self.dataset.informative)
        table = np.empty((*self.sample_shape, len(informative)))
        for rows, values, _ in self._log_likelihood_blocks():
            table[..., np.searchsorted(informative, rows)] = values.T.reshape(*self.sample_shape, -1)
        coords = {dim: self.posterior[dim] for dim in SAMPLE} | {"row": informative}
        return xr.DataArray(table, coords, (*SAMPLE, "row"), "response")

    @cached_property
    def criteria(self) -> Criteria:
        """PSIS-LOO, WAIC and DIC."""
        return criteria_of(self._log_likelihood_blocks())
