"""The draws of a user's NumPyro model, with their tables and their files. docs/output.md describes those."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.data.files.spreadsheet import csv_text
from mbym_jax.errors import InputError, first_few, nearest, reading
from mbym_jax.files import write_atomically
from mbym_jax.graph import Graph
from mbym_jax.results.chain_record import ChainRecord
from mbym_jax.results.convergence import Convergence
from mbym_jax.results.diagnostics import QUANTILES, summarise
from mbym_jax.results.draws import UNTHINNED
from mbym_jax.results.effects import level_diagnostics, level_estimates
from mbym_jax.results.sampled import in_blocks
from mbym_jax.results.stored import storage
from mbym_jax.results.stored.netcdf import write_groups
from mbym_jax.settings import SamplerSettings
from mbym_jax.settings.settings import sampler_settings

# A variable with more values than this is left out of the summary, unless it is a hyperparameter.
MOST_SUMMARISED = 40
_COLUMNS = ["mean", "sd", *QUANTILES, "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]


class SiteResult(ChainRecord):
    """Users see it through ``ModelFit``.

    Attributes
    ----------
    sites
        For each variable: its ``site`` in the model, whether that ``is_sampled`` or deterministic, and whether it
        ``is_term``, so that ``thin_terms`` applies to it.
    graph
        The map that the dimension ``area`` runs over, if there is one.
    """

    def __init__(
        self,
        groups: Mapping[str, xr.Dataset],
        run: dict[str, Any],
        state: bytes | None,
        sampler: SamplerSettings,
        graph: Graph | None,
    ) -> None:
        super().__init__(groups, run, state, sampler)
        self.sites: dict[str, dict[str, Any]] = run[storage.SITES]
        self.graph, self._terms = graph, [name for name, site in self.sites.items() if site["is_term"]]
        self._in_blocks = partial(in_blocks, samples=self.posterior.sizes["chain"] * self.posterior.sizes["draw"])
        self._large = [name for name in self._terms if math.prod(self.posterior[name].shape[2:]) > MOST_SUMMARISED]

    @property
    def parameters(self) -> xr.Dataset:
        whole = self.groups.get(UNTHINNED + "posterior", self.posterior)
        kept = whole[[name for name in self.sites if name not in self._terms]]
        return kept.assign_coords(chain=whole["chain"], draw=whole["draw"])

    @cached_property
    def _summaries(self) -> dict[str, pd.DataFrame]:
        found = {}
        for name in (name for name in self.sites if name not in self._large):
            labels, draws = zip(
                *_scalars((self.posterior if name in self._terms else self.parameters)[name]), strict=True
            )
            found[name] = summarise(np.array(draws, float), self.superchains).set_axis(labels)
        return found

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each value of the sites that have few."""
        return _joined(list(self._summaries.values())).rename_axis("parameter")

    @cached_property
    def modes(self) -> pd.DataFrame:
        """A row for each mode."""
        sampled = [variable for name, variable in self.parameters.items() if self.sites[str(name)]["is_sampled"]]
        return self.modes_with(pair for variable in sampled for pair in _scalars(variable))

    @cached_property
    def convergence(self) -> Convergence:
        """A deterministic site is not judged, since it may be an indicator or NaN, and has no R-hat then."""
        sampled = [name for name, site in self.sites.items() if site["is_sampled"]]
        levels = [
            level_diagnostics(self.posterior[name], self._in_blocks, self.superchains)
            for name in sampled
            if name in self._large
        ]
        parameters = _joined([self._summaries[name] for name in sampled if name not in self._large])
        return self.judged(parameters, _joined([]), _joined(levels))

    def variable(self, name: str) -> xr.DataArray:
        """The draws of the site that a user named."""
        names = {site["site"]: variable for variable, site in self.sites.items()} | {key: key for key in self.sites}
        if name not in names:
            raise InputError(
                f'this fit has no site "{name}"{nearest(name, names)}. It has {first_few(self.sites, 32)}.'
            )
        return self.posterior[names[name]]

    def effects(self, name: str) -> pd.DataFrame:
        """A row for each value of one site."""
        if (draws := self.variable(name)).ndim == 2:
            raise InputError(f'the site "{name}" is one number, so it has no levels. See summary().')
        return level_estimates(draws, self._in_blocks)

    def all_effects(self) -> pd.DataFrame:
        """The ``effects`` of the sites that the summary leaves out."""
        dims = dict.fromkeys(dim for name in self._large for dim in self.posterior[name].dims[2:])
        tables = [
            self.effects(name).astype(dict.fromkeys(self.posterior[name].dims[2:], object)) for name in self._large
        ]
        tables = [table.assign(term=name) for name, table in zip(self._large, tables, strict=True)] or [pd.DataFrame()]
        return pd.concat(tables, ignore_index=True).reindex(columns=["term", *dims, "mean", "sd", *QUANTILES])

    def means_on_map(self, name: str, levels: Mapping[str, object]) -> tuple[Graph, xr.DataArray]:
        """A site's posterior means at the chosen ``levels``. Of an effect and its field, the effect is the default."""
        draws = self.variable(name)
        if self.graph is None or "area" not in draws.dims:
            raise InputError(
                f'the site "{name}" has no dimension "area". If one of its axes runs over the map, say so with dims= '
                "in mb.sample."
            )
        means = self.effects(name)["mean"].to_numpy().reshape(draws.shape[2:])
        found = xr.DataArray(means, {dim: draws[dim] for dim in draws.dims[2:]}, name=name)
        others = [str(dim) for dim in found.dims if dim != "area"]
        if "part" in others and "part" not in levels:
            found = found.isel(part=0, drop=True)
        for dim, chosen in levels.items():
            if dim not in others:
                raise InputError(f'the site "{name}" has no dimension "{dim}" to choose along{nearest(dim, others)}.')
            labels = list(map(str, found[dim].values))
            wanted = list(map(str, np.atleast_1d(np.asarray(chosen))))
            if absent := [label for label in wanted if label not in labels]:
                raise InputError(f'"{dim}" has no level "{absent[0]}". It has {first_few(labels)}.')
            found = found.isel({dim: [labels.index(label) for label in wanted]})
        return self.graph, found


def _scalars(variable: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Each value, named as ArviZ would, with its draws ``(chain, draw)``."""
    values, labels = variable.values, [variable[dim].values for dim in variable.dims[2:]]
    for index in np.ndindex(variable.shape[2:]):
        named = ", ".join(str(of_dim[at]) for of_dim, at in zip(labels, index, strict=True))
        yield f"{variable.name}[{named}]" if index else str(variable.name), values[(..., *index)]


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables) if tables else pd.DataFrame(columns=_COLUMNS, dtype=float)


def write_site_result(result: SiteResult, folder: Path) -> None:
    """Fill an empty folder."""
    write_groups(result.groups, folder / "posterior.nc")
    write_atomically(folder / "summary.csv", csv_text(result.summary.reset_index()))
    write_atomically(folder / "effects.csv", csv_text(result.all_effects()))
    if result.graph is not None:
        storage.write_graph(result.graph, folder)
    storage.write_run(result, folder)


def read_site_result(folder: Path) -> SiteResult:
    """Read what ``write_site_result`` wrote."""
    run = storage.read_any_run(folder)
    groups, state = storage.read_draws(folder, run)
    with reading(folder, "a fit"):
        graph = storage.read_stored_graph(folder) if (folder / "graph.npz").exists() else None
        return SiteResult(groups, run, state, sampler_settings(run["config"]["sampler"]), graph)
