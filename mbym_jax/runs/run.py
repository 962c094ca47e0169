"""The run of a formula's model, from its settings to its result."""

import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbym_jax.data.predictor import Variables
from mbym_jax.errors import InputError, notice
from mbym_jax.models.observations import Observations, hiding
from mbym_jax.models.separation import groups_without_cases
from mbym_jax.results.draws import labelled
from mbym_jax.results.result import Result
from mbym_jax.results.sensitivity import decided_by_priors
from mbym_jax.results.stored.folder import Destination
from mbym_jax.results.stored.spool import Large
from mbym_jax.results.stored.storage import format_version, write_result
from mbym_jax.runs import rounds
from mbym_jax.runs.chains import Frontier
from mbym_jax.runs.continuing.identity import check_extension, run_identity
from mbym_jax.runs.continuing.reuse import sampler_of
from mbym_jax.runs.problem import Problem, assemble, check_machine, prepare
from mbym_jax.runs.rounds import checked_destination, warned
from mbym_jax.runs.stopping import Goal
from mbym_jax.runs.with_r import asking_r, cautions_on_refusals
from mbym_jax.sampling.auto_sampler import AutoKernel
from mbym_jax.settings import SamplerSettings, Settings


def fit(settings: Settings, out: str | Path | None, overwrite: bool, progress: bool) -> Result:
    """Read, sample and check."""
    began, destination = time.perf_counter(), checked_destination(out, overwrite)
    problem = prepare(settings)
    if progress:
        print(*problem.dataset.read, sep="\n", file=sys.stderr)
    return warned(run(problem, began, destination, progress))


def extend(
    earlier: Result, length: Mapping[str, int | None], out: str | Path | None, overwrite: bool, progress: bool
) -> Result:
    """Go on from ``earlier``. ``length`` holds ``draws``, ``target_ess`` and ``max_draws``."""
    began, destination = time.perf_counter(), checked_destination(out, overwrite)
    if earlier.settings.lost_a_prior:
        raise InputError("this fit has a prior that was a NumPyro object, which its files cannot hold.")
    keywords = earlier.settings.keywords() | {**length, "draws": length["draws"] or earlier.length}
    problem = assemble(Settings.from_keywords(keywords), earlier.dataset)
    check_extension(problem, earlier.run)
    return warned(run(problem, began, destination, progress, earlier))


def run(
    problem: Problem,
    began: float,
    out: Destination | None,
    progress: bool,
    earlier: Result | None = None,
    goal: Goal | None = None,
    hidden: np.ndarray | None = None,
) -> Result:
    """As ``rounds.sample``. It samples without any ``hidden`` rows ``(row,)``, and that result is not for storing."""
    check_machine(problem)
    with asking_r(problem.dataset, can_resume=out is not None):
        return rounds.sample(_Formula(problem, hidden), began, out, progress, earlier, goal)


class _Formula:
    """A problem, as the ``Subject`` of a run."""

    if_warm_up_breaks = (
        'Check that the expected counts and the priors are on the scale of the data. If they are, try method = "nuts".'
    )

    def __init__(self, problem: Problem, hidden: np.ndarray | None) -> None:
        self._problem, self._hidden = problem, hidden
        self.sampler, self.large, self.cells = problem.settings.sampler, Large.of(problem.model), problem.model.size

    def identity(self) -> dict[str, Any]:
        return run_identity(self._problem)

    def compiled(self) -> tuple[AutoKernel, Observations]:
        kernel, self._reporter = sampler_of(self._problem)
        _, dataset, model = self._problem
        observations = model.observations(dataset)
        return kernel, observations if self._hidden is None else hiding(observations, dataset, self._hidden)

    def warmed_up(self, frontier: Frontier) -> None:
        """Its samplers give their own notices."""

    def parameters(self, theta: np.ndarray) -> Variables:
        return self._reporter(theta)

    def labelled(self, variables: Variables) -> xr.Dataset:
        return labelled(self._problem.dataset, variables)

    def result(
        self, groups: Mapping[str, xr.Dataset], sampler: SamplerSettings, details: Mapping[str, Any], state: bytes
    ) -> Result:
        _, dataset, model = self._problem
        settings = replace(self._problem.settings, sampler=sampler)
        record = {
            "format_version": format_version(dataset),
            "config": settings.record(),
            "read": list(dataset.read),
            "fingerprint": self._problem.fingerprint(),
            **details,
            "prior_notes": model.prior_notes(),
        }
        return Result(dataset, groups, record, state, settings, model)

    def complete(self, result: Result) -> None:
        result.run["cautions"] = _cautions(result)

    def write(self, result: Result, folder: Path) -> None:
        write_result(result, folder)


def _cautions(result: Result) -> list[str]:
    """Where the priors, and not the data, decide the fixed effects, and where R code may have cut a posterior off."""
    dataset, model, decided = result.dataset, result.model, []
    if model.beta.sampled:
        beta = result.parameters["beta"].values.reshape(-1, len(dataset.terms))
        decided = decided_by_priors(model.beta, dataset.terms, beta)
    decided += cautions_on_refusals(result)
    for sentence in decided:
        notice(sentence)
    return groups_without_cases(dataset, model.family) + decided
