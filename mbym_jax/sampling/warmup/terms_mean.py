"""Fit the regression from which the frames of a model with terms find their mean."""

from typing import Any

import jax
import numpy as np

from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.standard.interface import Approximation, MeanRegression
from mbym_jax.sampling.target.terms_density import TermsTarget
from mbym_jax.sampling.warmup.adaptation import ridge_regression

# Steps of conjugate gradients: for a mean with no fitted regression to start from, and the choices for one that has.
REFINEMENTS, CHOICES = 4, (0, 1, 2, 4, 8)
# A squared error of the mean, in standard coordinates, that costs jumps little.
HARMLESS = 0.1
# It is measured at this many hyperparameters, which are spread this much wider than the posterior.
TRIALS, WIDER = 8, 1.5


def constant_mean(target: TermsTarget, mean: np.ndarray) -> MeanRegression:
    """``E[x | theta] ~ mean``."""
    return MeanRegression(mean, np.zeros((target.feature_count, len(mean))), np.array(REFINEMENTS))


def fit_mean(
    program: Program, approximation: Approximation, earlier: MeanRegression, thetas: np.ndarray
) -> MeanRegression:
    """``E[x | theta] ~ intercept + slopes' f(theta)`` from the first of ``thetas``, with the fewest refinements.

    One Newton step finds the mean if the root is exact. Lanes are not, where counts are far from separable, and a
    mean that is a few standard deviations out would stop the jumps.
    """

    def frames(regression: MeanRegression, refinements: int, thetas: np.ndarray) -> list[Any]:
        untuned = program.untuned(regression._replace(refinements=np.array(refinements)))

        def visit(theta: np.ndarray) -> Any:
            own = program.evaluate(approximation, untuned, StandardPosition.of(program.target, theta))
            return np.isfinite(own.log_density) and jax.device_get((own.frame.features, own.frame.mean, own.frame.step))

        return list(filter(None, program.each(visit, thetas)))

    found = frames(earlier, REFINEMENTS + int(earlier.refinements) // 2, thetas[: 12 + 3 * len(earlier.slopes)])
    if not found:
        raise FloatingPointError("the posterior cannot be evaluated near its mode")
    features, means, _ = map(np.array, zip(*found, strict=True))
    slopes = ridge_regression(features, means)
    regression = MeanRegression(means.mean(axis=0) - features.mean(axis=0) @ slopes, slopes, np.array(0))

    trials = WIDER * thetas[-TRIALS:] + (1 - WIDER) * thetas.mean(axis=0)
    for refinements in CHOICES:  # one more refinement leaves about the error that the Newton step does
        errors = [step @ step for *_, step in frames(regression, refinements + 1, trials)]
        if sum(errors) <= HARMLESS * len(errors):
            break
    return regression._replace(refinements=np.array(refinements))
