"""The object that users hold."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import xarray as xr

from mbym_jax.config import KEYS
from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError
from mbym_jax.problem import Problem, assemble
from mbym_jax.results.criteria import Criteria, criteria_of
from mbym_jax.results.result import Result
from mbym_jax.results.storage import fit_destination, read_fit, write_fit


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
        if "'<" in repr(recorded["priors"]):
            raise InputError("this fit has a prior that was a NumPyro object, which its files cannot hold.")
        config = dict.fromkeys(KEYS) | {key: value for keys in recorded.values() for key, value in keys.items()}
        return assemble(config, self._dataset, self._structure)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the fit to a folder, all at once or not at all. An earlier fit there stays unless ``overwrite``."""
        destination = fit_destination(folder, overwrite)
        destination.check()
        with destination.claimed():
            if (destination.work / "pieces").exists():
                raise InputError(f"{destination.work} holds an unfinished run. Delete it, or choose another folder.")
            destination.publish(self._write)

    def criteria(self) -> Criteria:
        """PSIS-LOO, WAIC and DIC. Print it for the totals, and for a warning if LOO is unreliable."""
        return self._criteria

    @cached_property
    def _criteria(self) -> Criteria:
        return criteria_of(self._log_likelihood_blocks())

    def __repr__(self) -> str:
        model, (chains, draws) = self.run["config"]["model"], self._sample_shape
        return (
            f"{model['formula']}, {model['family']}, {model['latent']}: {self.graph.n} areas, "
            f"{len(self._dataset.outcomes)} outcome(s), {chains} chains of {draws} draws\n\n"
            f"{self._summary.to_string(float_format='{:.4g}'.format)}\n\n{self.convergence}"
        )
