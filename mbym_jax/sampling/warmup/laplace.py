"""Find the bulk of the posterior with a Laplace approximation, so that warm-up can be short."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.moves.program import Evaluation, Program, StandardPosition
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation
from mbym_jax.sampling.warmup.adaptation import constant_mean
from mbym_jax.sampling.warmup.mode_search import ModeSearch, Survey, doubt_of
from mbym_jax.sampling.warmup.regression import Regression
from mbym_jax.sampling.warmup.search import Cost


class LaplaceFit(NamedTuple):
    """``theta ~ N(mode, factor factor')``, with ``beta`` and the modes of ``Z`` and ``F`` at that mode.

    There are ``basins`` if the posterior may have other modes too.
    """

    mode: np.ndarray
    factor: np.ndarray
    beta: np.ndarray
    effect: np.ndarray
    field: np.ndarray
    basins: Basins | None

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """``(draw, theta)``, enough to fit the first proposal to."""
        return self.mode + rng.standard_normal((40 + 6 * len(self.mode), len(self.mode))) @ self.factor.T


class _Mode(NamedTuple):
    """The modes of ``Z`` and ``F`` at some ``theta``."""

    effect: np.ndarray
    field: np.ndarray


class Laplace:
    """Laplace's method for one model. Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._regression = Regression(target.model, target.coordinates)

    def fit(self, program: Program, observations: Observations) -> LaplaceFit:
        """At the heaviest mode of ``theta``'s marginal."""
        target = self._target
        theta, beta_factor = self._regression.fit(observations)
        factor = 0.1 * np.eye(len(theta))
        factor[: len(beta_factor), : len(beta_factor)] = beta_factor
        zeros = np.zeros(target.model.shape)
        search = ModeSearch(partial(self._survey, program, observations), target.coordinates, doubt_of(zeros.size))
        (peak, *_), basins = search.run([theta], factor, _Mode(zeros, zeros))
        return LaplaceFit(peak.point, peak.factor, target.beta_of(peak.point), *peak.survey.fitted, basins)

    def _survey(self, program: Program, observations: Observations, theta: np.ndarray, near: _Mode) -> Survey[_Mode]:
        """Repeat ``Z = E[Z | theta]`` under the approximation at ``Z``, which takes it to its mode given ``theta``."""
        target, beta, (effect, field) = self._target, self._target.beta_of(theta), near

        def expanded() -> Callable[[np.ndarray], Evaluation]:
            return _at_mode(program, target.approximate(observations, beta, effect), field)

        for _ in range(30):
            mode = expanded()(theta)
            if not np.isfinite(mode.frame.log_constant):
                raise FloatingPointError("the field's precision cannot be factorised")
            step, field = np.asarray(mode.effect) - effect, np.asarray(mode.position.field)
            longest = 1 + abs(effect) / 2  # a full step overshoots where a count is far above its expectation
            effect = effect + np.clip(step, -longest, longest)
            if not abs(step).max() > 0.02:
                break
        at_mode, counted = expanded(), np.linalg.slogdet(mode.frame.fixed_scale.axes)[1]
        return Survey(Cost(lambda theta: at_mode(theta).log_density, program.each), _Mode(effect, field), counted)


def _at_mode(
    program: Program, approximation: GaussianApproximation, field: np.ndarray
) -> Callable[[np.ndarray], Evaluation]:
    """At ``z = 0``, whose density is nearly the marginal's, since the standard coordinates are nearly ``N(0, I)``."""
    evaluate = partial(program.evaluate, approximation, program.untuned(constant_mean(program.target, field)))
    centre = jax.device_put(StandardPosition.of(program.target, None))
    return lambda theta: evaluate(centre._replace(theta=theta))
