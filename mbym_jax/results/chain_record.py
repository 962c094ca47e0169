"""What every fit knows of its chains, whether its model came from a formula or from a user's function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.results.convergence import Convergence, FoundModes, check_convergence
from mbym_jax.results.draws import UNTHINNED
from mbym_jax.results.modes import mode_table, mode_traffic
from mbym_jax.settings import SamplerSettings


class ChainRecord:
    """The draws of a run, with how they were made.

    Attributes
    ----------
    groups
        The draws, in ArviZ's groups.
    run
        The contents of ``run.json``.
    sampler_state
        The contents of ``sampler.npz``, from which the chains can go on.
    """

    def __init__(
        self, groups: Mapping[str, xr.Dataset], run: dict[str, Any], state: bytes | None, sampler: SamplerSettings
    ) -> None:
        self.groups, self.run, self.sampler_state, self.sampler = dict(groups), run, state, sampler
        self.posterior = groups["posterior"]

    @property
    def parameters(self) -> xr.Dataset:
        """Every draw of the fixed effects and hyperparameters. With ``thin_terms``, ``posterior`` has fewer."""
        raise NotImplementedError

    @property
    def convergence(self) -> Convergence:
        """The checks of R-hat, ESS and divergences. Print it for the verdict and any remedy."""
        raise NotImplementedError

    @property
    def statistics(self) -> xr.Dataset:
        """Every draw of the sampler's statistics."""
        return self.groups.get(UNTHINNED + "sample_stats", self.groups["sample_stats"])

    @property
    def length(self) -> int:
        """The draws of each chain, those that ``thin_terms`` left out included."""
        return self.statistics.sizes["draw"]

    @property
    def superchains(self) -> list[int] | None:
        """Each chain's superchain, if chains shared their starts."""
        return self.run.get("superchains")

    @property
    def target_accept(self) -> float:
        """The one that made the draws, which is above the config's if the run started again with smaller steps."""
        return self.run.get("target_accept", self.sampler.target_accept)

    @property
    def mode_of_draws(self) -> np.ndarray:
        """The mode ``(chain, draw)`` in which each draw of ``parameters`` lies, counted from 1."""
        if "mode" in self.statistics:
            return self.statistics["mode"].values
        return np.ones(self.statistics["diverging"].shape, int)

    def modes_with(self, hypers: Iterable[tuple[str, np.ndarray]]) -> pd.DataFrame:
        """A row for each mode, with the medians of ``hypers``. A fit without a search has one."""
        return mode_table(self.mode_of_draws, self.run.get("modes", {}).get("weights", [1.0]), hypers)

    def judged(
        self,
        parameters: pd.DataFrame,
        areas: pd.DataFrame,
        levels: pd.DataFrame | None,
        causes: Callable[[], list[str]] = list,
    ) -> Convergence:
        """The checks on these tables of diagnostics, on the divergences, and on the traffic between modes."""
        sampler, modes = replace(self.sampler, target_accept=self.target_accept), None
        if found := self.run.get("modes"):
            modes = FoundModes(mode_traffic(self.mode_of_draws, found["weights"]), found["complete"])
        divergences = int(self.statistics["diverging"].sum())
        return check_convergence(parameters, areas, divergences, sampler, self.length, causes, levels, modes)
