"""Laplace's method for a model with any terms. The fixed effects are integrated out with the rest of ``x``."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.standard.interface import Approximation, MeanRegression
from mbym_jax.sampling.target.terms_density import Expansion, TermsTarget
from mbym_jax.sampling.warmup.expansion import NewtonSteps
from mbym_jax.sampling.warmup.regression import Regression
from mbym_jax.sampling.warmup.search import Cost, covariance_factor, minimise
from mbym_jax.sampling.warmup.terms_mean import constant_mean


def marginal_cost(program: Program, approximation: Approximation, regression: MeanRegression) -> Cost:
    """As a function of the hyperparameters alone."""
    evaluate = partial(program.evaluate, approximation, program.untuned(regression))
    centre, fixed = StandardPosition.of(program.target, None), program.target.coordinates.fixed
    return Cost(lambda hyper: evaluate(centre._replace(theta=np.pad(hyper, (fixed, 0)))), program.each)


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

    def fit(self, program: Program, observations: Observations) -> TermsLaplaceFit:
        """Alternate between the mode of ``x`` given the hyperparameters, and the mode of their marginal."""
        target, fixed = self._target, self._target.coordinates.fixed
        theta, _ = self._regression.fit(observations)
        centre = target.predictor(observations, theta, np.zeros(target.model.shape))
        expansion, mean = Expansion(theta, centre, 0 * centre), np.pad(theta[:fixed], (0, target.size - fixed))
        factor = 0.1 * np.eye(len(theta) - fixed)
        for _ in range(4):
            cost, expansion, mean = self._newton(program, observations, expansion, mean)
            before = cost(expansion.theta[fixed:])
            hyper, factor = minimise(cost, expansion.theta[fixed:], factor)
            expansion = expansion._replace(theta=np.append(expansion.theta[:fixed], hyper))
            if not before - cost(hyper) > 1:
                break
        cost, expansion, mean = self._newton(program, observations, expansion, mean)
        return TermsLaplaceFit(expansion, mean, covariance_factor(cost, hyper, factor, np.arange(len(hyper))))

    def _newton(
        self, program: Program, observations: Observations, expansion: Expansion, mean: np.ndarray
    ) -> tuple[Cost, Expansion, np.ndarray]:
        """Repeat ``x = E[x | theta]`` under the approximation at ``x``, which takes it to its mode."""
        target, fixed, steps = self._target, self._target.coordinates.fixed, NewtonSteps(self._target.model, expansion)
        for _ in range(30):
            approximation = program.target.approximate(observations, expansion)
            cost = marginal_cost(program, approximation, constant_mean(target, mean))
            mode = cost.at_mode(expansion.theta[fixed:])
            if not np.isfinite(mode.frame.log_constant):
                raise FloatingPointError("the precision of the effects cannot be factorised")
            theta = steps.theta(expansion, np.asarray(mode.position.theta))
            if (moved := steps.towards(expansion, theta, target.predictor(observations, theta, mode.effect))) is None:
                break
            expansion, mean = moved, np.asarray(mode.frame.mean)
        return cost, expansion, mean
