"""Laplace's method for a model with any terms. The fixed effects are integrated out with the rest of ``x``."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.moves.program import Evaluation, Program, StandardPosition
from mbym_jax.sampling.standard.interface import Approximation, MeanRegression
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.terms_density import Expansion, TermsTarget
from mbym_jax.sampling.warmup.expansion import NewtonSteps
from mbym_jax.sampling.warmup.mode_search import ModeSearch, Survey
from mbym_jax.sampling.warmup.regression import Regression
from mbym_jax.sampling.warmup.search import Cost
from mbym_jax.sampling.warmup.terms_mean import constant_mean


def _at_mode(
    program: Program, approximation: Approximation, regression: MeanRegression
) -> Callable[[np.ndarray], Evaluation]:
    evaluate = partial(program.evaluate, approximation, program.untuned(regression))
    centre, fixed = StandardPosition.of(program.target, None), program.target.coordinates.fixed
    return lambda hyper: evaluate(centre._replace(theta=np.pad(hyper, (fixed, 0))))


def marginal_cost(program: Program, approximation: Approximation, regression: MeanRegression) -> Cost:
    """``-log p(hyperparameters, z = 0 | y)``, which is nearly their marginal's, since ``z`` is nearly ``N(0, I)``."""
    at_mode = _at_mode(program, approximation, regression)
    return Cost(lambda hyper: at_mode(hyper).log_density, program.each)


class _Mode(NamedTuple):
    """The expansion at the mode of ``x`` given its hyperparameters, and that ``x``."""

    expansion: Expansion
    mean: np.ndarray


class TermsLaplaceFit(NamedTuple):
    """The hyperparameters of ``expansion`` are the mode of ``N(mode, factor factor')``, and ``mean`` is ``x`` there."""

    expansion: Expansion
    mean: np.ndarray
    factor: np.ndarray

    def thetas(self, standard: np.ndarray) -> np.ndarray:
        """From ``(..., hyperparameter)`` to ``(..., theta)``, with the fixed effects at their mode."""
        steps = standard @ self.factor.T
        fixed = len(self.expansion.theta) - len(self.factor)
        return self.expansion.theta + np.concatenate([np.zeros((*steps.shape[:-1], fixed)), steps], axis=-1)


class TermsLaplace:
    """Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, target: TermsTarget) -> None:
        self._target, self._regression = target, Regression(target.model, target.coordinates)

    def fit(
        self, program: Program, observations: Observations, hints: Basins | None = None
    ) -> tuple[list[TermsLaplaceFit], Basins | None]:
        """One for each basin, and the basins if they are several. ``hints`` are another sampler's."""
        target, fixed = self._target, self._target.coordinates.fixed
        theta, _ = self._regression.fit(observations)
        centre = target.predictor(observations, theta, np.zeros(target.model.shape))
        first = _Mode(Expansion(theta, centre, 0 * centre), np.pad(theta[:fixed], (0, target.size - fixed)))
        starts = [theta[fixed:]] if hints is None else list(np.asarray(hints.centres))
        search = ModeSearch(partial(self._survey, program, observations), target.coordinates, arms=hints is not None)
        peaks, basins = search.run(starts, 0.1 * np.eye(len(theta) - fixed), first)
        return [TermsLaplaceFit(*peak.survey.fitted, peak.factor) for peak in peaks], basins

    def _survey(self, program: Program, observations: Observations, hyper: np.ndarray, near: _Mode) -> Survey[_Mode]:
        """Repeat ``x = E[x | theta]`` under the approximation at ``x``, which takes it to its mode."""
        target, (expansion, mean) = self._target, near
        expansion = expansion._replace(theta=np.append(expansion.theta[: target.coordinates.fixed], hyper))
        steps = NewtonSteps(target.model, expansion)
        for _ in range(30):
            approximation, regression = program.target.approximate(observations, expansion), constant_mean(target, mean)
            mode = _at_mode(program, approximation, regression)(hyper)
            if not np.isfinite(mode.frame.log_constant):
                raise FloatingPointError("the precision of the effects cannot be factorised")
            theta = steps.theta(expansion, np.asarray(mode.position.theta))
            if (moved := steps.towards(expansion, theta, target.predictor(observations, theta, mode.effect))) is None:
                break
            expansion, mean = moved, np.asarray(mode.frame.mean)
        return Survey(marginal_cost(program, approximation, regression), _Mode(expansion, mean))
