"""One simulation: draw a truth and data from the prior, sample, and rank the truth."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.models.simulation import draw_prior, draw_prior_responses
from mbym_jax.results.diagnostics import ess_of_mean
from mbym_jax.results.draws import labelled, scalars
from mbym_jax.runs.calibration.watched import watched_effects
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.continuing.reuse import sampler_of
from mbym_jax.runs.problem import Problem
from mbym_jax.sampling.kernel import joined, stream

# The truth is ranked among one draw fewer than this.
LEVELS = 20
# A chain is lengthened, up to this many times, until its ESS reaches the number of draws that are kept.
MAX_LENGTHENING = 16


class Trials:
    """All the simulations of one problem. They share the compiled sampler. JAX must be in double precision."""

    def __init__(self, problem: Problem, simulations: int) -> None:
        self._problem = settings, dataset, model = problem
        rng = stream(settings.sampler.seed, "calibration")
        self._prior = draw_prior(model, simulations, rng)
        self._responses = draw_prior_responses(model, dataset, self._prior, rng)
        self._seeds = rng.integers(2**31, size=simulations)
        self._ranges = _suppressed_ranges(dataset)
        self._kernel, self._reporter = sampler_of(problem)
        self._log_likelihood = jax.jit(jax.vmap(model.log_likelihood, (0, 0, None)))
        truths = self._margins(self._prior.parameters, self._prior.effect)
        self._free = [name for name, values in truths.items() if np.ptp(values) > 1e-12]

    def run(self, index: int) -> dict[str, Any]:
        """The ``ranks`` by quantity, the chain's lowest ``ess`` and its ``divergences``, or else an ``error``."""
        try:
            return self._run(index)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            return {"error": np.array(str(error))}

    def _run(self, index: int) -> dict[str, Any]:
        settings, dataset, model = self._problem
        lower = np.where(dataset.informative, self._responses[index], np.nan)
        upper = lower.copy()
        for low, high in self._ranges:
            hidden = (low <= lower) & (lower <= high) & model.family.counts[dataset.outcome]
            lower[hidden], upper[hidden] = low, high
        upper = np.where(
            model.family.exposures[dataset.outcome] == "trials", np.minimum(upper, dataset.exposure), upper
        )
        width = max((high - low + 1 for low, high in self._ranges), default=None)
        observations = model.observations(replace(dataset, lower=lower, upper=upper), width)

        sampler = replace(settings.sampler, chains=1, seed=int(self._seeds[index]))
        chains = Chains(self._kernel, observations, sampler, model.size)
        frontier, pieces, parts = chains.warm_up(), [], []
        for _ in range(MAX_LENGTHENING):
            frontier, (draws,) = chains.sample(frontier, max(settings.sampler.draws, LEVELS))
            pieces.append(draws)
            parameters = {name: values[0] for name, (_, values) in self._reporter(draws.theta[None]).items()}
            parts.append(self._quantities(parameters, draws.effect, observations))
            table = np.concatenate([list(part.values()) for part in parts], axis=1)
            ess = np.nan_to_num(ess_of_mean(np.argsort(np.argsort(table))[:, None] * 1.0)).min()
            if ess >= LEVELS - 1:
                break

        one = slice(index, index + 1)
        parameters = {name: values[one] for name, values in self._prior.parameters.items()}
        truth = self._quantities(parameters, self._prior.effect[one], observations)
        kept = table[:, np.linspace(0, table.shape[1] - 1, LEVELS - 1).round().astype(int)]
        ranks = {name: (row < value).sum() for row, (name, value) in zip(kept, truth.items(), strict=True)}
        divergences = joined(pieces).statistics["diverging"]
        return {"ranks": ranks, "ess": ess, "divergences": divergences.sum(), "draws": len(divergences)}

    def _margins(self, parameters: dict[str, Any], effect: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters, and what is watched of each term."""
        _, dataset, model = self._problem
        variables = {name: (self._prior.dims[name], values[None]) for name, values in parameters.items()}
        found = {name: values[0] for name, values in scalars(labelled(dataset, variables), dataset)}
        return found | watched_effects(model, effect)

    def _quantities(self, parameters: dict[str, Any], effect: np.ndarray, observations: Any) -> dict[str, np.ndarray]:
        """The margins that the prior leaves free, and the log likelihood, which all of them enter."""
        found, model = self._margins(parameters, effect), self._problem.model
        extra = {name: values.reshape(len(effect), -1) for name, values in model.extra_values(parameters).items()}
        total = self._log_likelihood({"beta": parameters["beta"], **extra}, effect.astype(float), observations)
        return {name: found[name] for name in self._free} | {"log likelihood": np.asarray(total)}


def _suppressed_ranges(dataset: Dataset) -> list[tuple[int, int]]:
    """The table's ranges, commonest first, leaving out any that overlaps an earlier one."""
    hidden = dataset.lower < dataset.upper
    found, counts = np.unique(np.column_stack([dataset.lower, dataset.upper])[hidden], axis=0, return_counts=True)
    ranges: list[tuple[int, int]] = []
    for low, high in found[np.argsort(-counts, kind="stable")].astype(int).tolist():
        if all(high < other_low or other_high < low for other_low, other_high in ranges):
            ranges.append((low, high))
    return ranges
