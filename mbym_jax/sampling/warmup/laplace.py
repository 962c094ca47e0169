"""Find the bulk of the posterior with a Laplace approximation, so that warm-up can be short."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation
from mbym_jax.sampling.warmup.adaptation import constant_mean
from mbym_jax.sampling.warmup.regression import Regression
from mbym_jax.sampling.warmup.search import Cost, covariance_factor, minimise


class LaplaceFit(NamedTuple):
    """``theta ~ N(mode, factor factor')``, with ``beta`` and the modes of ``Z`` and ``F`` at that mode."""

    mode: np.ndarray
    factor: np.ndarray
    beta: np.ndarray
    effect: np.ndarray
    field: np.ndarray

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """``(draw, theta)``, enough to fit the first proposal to."""
        return self.mode + rng.standard_normal((40 + 6 * len(self.mode), len(self.mode))) @ self.factor.T


class Laplace:
    """Laplace's method for one model. Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._regression = Regression(target.model, target.coordinates)

    def fit(self, program: Program, observations: Observations) -> LaplaceFit:
        """Alternate between the mode of the effect given ``theta``, and the mode of ``theta``'s marginal."""
        theta, beta_factor = self._regression.fit(observations)
        factor = 0.1 * np.eye(len(theta))
        factor[: len(beta_factor), : len(beta_factor)] = beta_factor
        effect = field = np.zeros(self._target.model.shape)
        for _ in range(3):
            cost, effect, field = self._newton(program, theta, effect, field, observations)
            before = cost(theta)
            theta, factor = minimise(cost, theta, factor)
            if before - cost(theta) < 1:
                break
        cost, effect, field = self._newton(program, theta, effect, field, observations)
        factor = covariance_factor(cost, theta, factor, self._target.coordinates.hyper)
        return LaplaceFit(theta, factor, self._target.beta_of(theta), effect, field)

    def _newton(
        self, program: Program, theta: np.ndarray, effect: np.ndarray, field: np.ndarray, observations: Observations
    ) -> tuple[Cost, np.ndarray, np.ndarray]:
        """Repeat ``Z = E[Z | theta]`` under the approximation at ``Z``, which takes it to its mode given ``theta``."""
        target, beta = self._target, self._target.beta_of(theta)

        def expanded() -> Cost:
            return _marginal_cost(program, target.approximate(observations, beta, effect), field)

        for _ in range(30):
            mode = expanded().at_mode(theta)
            if not np.isfinite(mode.frame.log_constant):
                raise FloatingPointError("the field's precision cannot be factorised")
            step, field = np.asarray(mode.effect) - effect, np.asarray(mode.position.field)
            longest = 1 + abs(effect) / 2  # a full step overshoots where a count is far above its expectation
            effect = effect + np.clip(step, -longest, longest)
            if not abs(step).max() > 0.02:
                break
        return expanded(), effect, field


def _marginal_cost(program: Program, approximation: GaussianApproximation, field: np.ndarray) -> Cost:
    evaluate = partial(program.evaluate, approximation, program.untuned(constant_mean(program.target, field)))
    centre = jax.device_put(StandardPosition.of(program.target, None))
    return Cost(lambda theta: evaluate(centre._replace(theta=theta)), program.each)
