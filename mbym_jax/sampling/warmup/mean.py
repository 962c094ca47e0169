"""Fit the regression from which the sparse sampler's frames find their mean."""

import jax
import numpy as np

from mbym_jax.sampling.moves.program import Program
from mbym_jax.sampling.standard.sparse_frame import Approximation, MeanRegression
from mbym_jax.sampling.target.density import Target

# Steps of conjugate gradients: for a mean with no fitted regression to start from, and the choices for one that has.
REFINEMENTS, CHOICES = 4, (0, 1, 2, 4, 8)
# A squared error of the mean, in standard coordinates, that costs jumps little.
HARMLESS = 0.3
# It is measured at this many hyperparameters, which are spread this much wider than the posterior.
TRIALS, WIDER = 8, 1.5


def constant_mean(target: Target, mean: np.ndarray) -> MeanRegression:
    """``E[x | theta] ~ mean``."""
    return MeanRegression(mean, np.zeros((target.feature_count, len(mean))), np.array(REFINEMENTS))


def fit_mean(
    program: Program, approximation: Approximation, earlier: MeanRegression, hypers: np.ndarray
) -> MeanRegression:
    """Fit ``E[x | theta] ~ intercept + slopes' f(theta)`` to the first of ``hypers``, with the fewest refinements.

    One Newton step finds the mean if the root is exact. Lanes are not, where counts are far from separable, and a
    mean that is a few standard deviations out would stop the jumps.
    """

    def frames(regression: MeanRegression, refinements: int, hypers: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        untuned = program.untuned(regression._replace(refinements=np.array(refinements)))

        def visit(hyper: np.ndarray) -> tuple[np.ndarray, ...] | None:
            _, log_density, frame, *_ = program.evaluate(approximation, untuned, hyper)
            return jax.device_get((frame.features, frame.mean, frame.step)) if np.isfinite(log_density) else None

        return list(filter(None, program.each(visit, hypers)))

    found = frames(earlier, REFINEMENTS + int(earlier.refinements) // 2, hypers[: 12 + 3 * len(earlier.slopes)])
    if not found:
        raise FloatingPointError("the posterior cannot be evaluated near its mode")
    features, means, _ = map(np.array, zip(*found, strict=True))
    slopes = _ridge_regression(features, means)
    regression = MeanRegression(means.mean(axis=0) - features.mean(axis=0) @ slopes, slopes, np.array(0))

    trials = WIDER * hypers[-TRIALS:] + (1 - WIDER) * hypers.mean(axis=0)
    for refinements in CHOICES:  # one more refinement leaves about the error that the Newton step does
        errors = [step @ step for *_, step in frames(regression, refinements + 1, trials)]
        if sum(errors) <= HARMLESS * len(errors):
            break
    return regression._replace(refinements=np.array(refinements))


def _ridge_regression(features: np.ndarray, means: np.ndarray) -> np.ndarray:
    """``(X'X + 1e-6 n I)^-1 X'y`` on standardised features, as ``(feature, latent)``. Features may move together."""
    sd = features.std(axis=0)
    scale = np.where(sd > 1e-10 * abs(features).max(axis=0, initial=0), sd, np.inf)
    standard = (features - features.mean(axis=0)) / scale
    gram = standard.T @ standard + 1e-6 * len(features) * np.eye(len(scale))
    return np.linalg.solve(gram, standard.T @ (means - means.mean(axis=0))) / scale[:, None]
