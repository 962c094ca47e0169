"""The object that users hold."""

import re
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax import report
from mbym_jax.config import KEYS, flattened, has_object_prior
from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, check_choice
from mbym_jax.files import drafting, refuse_to_replace, write_atomically
from mbym_jax.models.model import Model
from mbym_jax.models.simulation import draw_hyperprior
from mbym_jax.problem import Problem, assemble
from mbym_jax.results import checks
from mbym_jax.results.layout import labelled, scalars
from mbym_jax.results.result import Result
from mbym_jax.results.storage import fit_destination, read_fit, write_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Result):
    """A finished fit. ``mbym_jax.fit`` and ``mbym_jax.load`` make one."""

    def __init__(
        self,
        dataset: Dataset,
        groups: Mapping[str, xr.Dataset],
        run: dict[str, Any],
        frontier: Any,
        problem: Problem | None = None,
    ) -> None:
        super().__init__(dataset, groups, run)
        self._frontier, self._structure = frontier, None
        if problem is not None:
            self._problem = problem
            self._structure = problem.structure

    @classmethod
    def _read(cls, folder: Path) -> Self:
        stored, state = read_fit(folder), folder / "sampler.npz"
        fit = cls(stored.dataset, stored.groups, stored.run, state.read_bytes() if state.exists() else None)
        fit._areas, fit._structure = stored.areas, stored.structure
        return fit

    def _write(self, folder: Path) -> None:
        write_fit(self, self._frontier, self._structure, folder)

    @cached_property
    def _problem(self) -> Problem:
        """The model, built again from the recorded config."""
        recorded = self.run["config"]
        if has_object_prior(recorded):
            raise InputError("this fit has a prior that was a NumPyro object, which its files cannot hold.")
        return assemble(dict.fromkeys(KEYS) | flattened(recorded), self._dataset, self._structure)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the fit to a folder, all at once or not at all. An earlier fit there stays unless ``overwrite``."""
        destination = fit_destination(folder, overwrite)
        destination.check()
        with destination.claimed():
            if (destination.work / "pieces").exists():
                raise InputError(f"{destination.work} holds an unfinished run. Delete it, or choose another folder.")
            destination.publish(self._write)

    @property
    def _model(self) -> Model:
        """The model without its priors, which a loaded fit can always rebuild."""
        if "_problem" in vars(self):
            return self._problem.model
        options = self.run["config"]["model"] | {"rankdef": None}  # it reweights a prior
        return assemble(dict.fromkeys(KEYS) | options, self._dataset, self._structure).model

    @cached_property
    def _hyperprior(self) -> dict[str, np.ndarray]:
        """Draws of each hyperparameter whose prior can be drawn from."""
        try:
            model = self._problem.model
        except InputError:
            return {}
        count = 40_000 // max(len(self._dataset.outcomes) // 4, 1) ** 2
        return {name: draws[0] for name, draws in scalars(labelled(self._dataset, draw_hyperprior(model, count)))}

    def parts(self) -> pd.DataFrame:
        """Posterior means of the spatial and the unstructured part of the effect, for the BYM-type models."""
        return self._parts.copy()

    @cached_property
    def _parts(self) -> pd.DataFrame:
        return checks.effect_parts(self, self._model)

    def morans_i(self) -> pd.DataFrame:
        """Moran's I of each outcome's Pearson residuals, with the 95% range and the p-value from replicated data."""
        return checks.residual_autocorrelation(self)

    def plot_map(self, kind: str = "risk") -> "Figure":
        """Maps of "risk" (beside the raw ratio), "exceedance", "uncertainty", or the effect's two "parts"."""
        maps = report.maps
        drawers = {"risk": maps.risk_map, "exceedance": maps.exceedance_map, "uncertainty": maps.uncertainty_map}
        check_choice("kind", kind, (*drawers, "parts"))
        atlas = maps.Atlas(self.graph)
        return maps.parts_map(self._parts, atlas) if kind == "parts" else drawers[kind](self, atlas)

    def plot_priors(self) -> "Figure":
        """Prior against posterior, for each hyperparameter."""
        return report.plots.prior_and_posterior(self, self._hyperprior)

    def plot_correlation(self) -> "Figure":
        """The correlation between outcomes."""
        return report.plots.correlations(self)

    def plot_predictive(self) -> "Figure":
        """Posterior predictive checks."""
        return report.plots.predictive_checks(self)

    def plot_chains(self, kind: str = "trace") -> "Figure":
        """ArviZ's "trace" or "rank" plot of the fixed effects and hyperparameters."""
        return report.plots.chains(self, kind)

    def report(self, path: str | Path) -> None:
        """Write one HTML page that opens offline."""
        parts = self._parts if self.graph.geometry is not None and self._model.latent.has_parts else None
        write_atomically(Path(path), report.fit_page.fit_page(self, self._hyperprior, parts))

    def to_geopackage(self, path: str | Path, overwrite: bool = False) -> None:
        """Write ``areas()`` with its polygons for QGIS, one layer for each outcome."""
        if self.graph.geometry is None:
            raise InputError("the fit has no polygons to export. Use a map as the graph, or set geometry.")
        if Path(path).suffix.lower() != ".gpkg":
            raise InputError(f"{path}: the name of a GeoPackage ends in .gpkg.")
        refuse_to_replace(Path(path), overwrite)
        with drafting(Path(path)) as draft, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            for number, (outcome, layer) in enumerate(self.areas().groupby("outcome", sort=False), 1):
                # Layer names are SQL names: the number keeps them distinct and allowed, whatever the outcome is called.
                name = f"outcome{number}_" + re.sub(r"\W+", "_", str(outcome))
                layer.to_file(draft, layer=name, driver="GPKG", index=False)

    def _repr_html_(self) -> str:
        return report.pages.render("notebook.html", **report.fit_page.overview(self))

    def __repr__(self) -> str:
        model, (chains, draws) = self.run["config"]["model"], self._sample_shape
        return (
            f"{model['formula']}, {model['family']}, {model['latent']}: {self.graph.n} areas, "
            f"{len(self._dataset.outcomes)} outcome(s), {chains} chains of {draws} draws\n\n"
            f"{self._summary.to_string(float_format='{:.4g}'.format)}\n\n{self.convergence}"
            + "".join(f"\n{line}" for line in self._cautions)
        )
