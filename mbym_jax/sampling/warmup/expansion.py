"""Where to expand the log likelihood: at the end of Newton's method, or about some draws."""

from collections.abc import Callable

import numpy as np

from mbym_jax.models.latent_gaussian import LatentGaussian
from mbym_jax.sampling.target.density import Expansion

# The draws whose linear predictors give the expansion its centre and spread.
EXPANSION_DRAWS = 100


class NewtonSteps:
    """Damps the steps of Newton's method from the expansion ``first``."""

    def __init__(self, model: LatentGaussian, first: Expansion) -> None:
        self._first, self._unit = first.centre, model.step_unit
        # A coefficient whose prior is not normal may be a logarithm, and gets short steps.
        self._reach = np.where(np.isin(np.arange(len(first.theta)), model.normal_coefficients), np.inf, 1.0)

    def theta(self, expansion: Expansion, mode: np.ndarray) -> np.ndarray:
        """The next ``theta``, on the way to ``mode``."""
        return expansion.theta + np.clip(mode - expansion.theta, -self._reach, self._reach)

    def towards(self, expansion: Expansion, theta: np.ndarray, predictor: np.ndarray) -> Expansion | None:
        """The next expansion, or None if this one is close enough to the ``predictor``."""
        step = predictor - expansion.centre
        if not max(abs(step).max() / self._unit, abs(theta - expansion.theta)[self._reach == 1].max(initial=0)) > 0.02:
            return None
        # A full step overshoots where a count is far above its mean.
        longest = self._unit + abs(expansion.centre - self._first) / 2
        return expansion._replace(theta=theta, centre=expansion.centre + np.clip(step, -longest, longest))


def expansion_of(thetas: np.ndarray, predictor: Callable[[int], np.ndarray]) -> Expansion:
    """At the mean of ``thetas``, and at the mean and the sd of each row's ``predictor`` of a draw."""
    chosen = range(0, len(thetas), max(len(thetas) // EXPANSION_DRAWS, 1))
    mean = squares = np.zeros(())
    for count, at in enumerate(chosen, 1):
        eta = predictor(at)
        before, mean = mean, mean + (eta - mean) / count
        squares = squares + (eta - before) * (eta - mean)
    return Expansion(thetas.mean(axis=0), mean, np.sqrt(squares / len(chosen)))
