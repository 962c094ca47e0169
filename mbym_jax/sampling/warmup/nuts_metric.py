"""Fit NUTS's metric to draws from the Gaussian approximation."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from scipy import linalg

from mbym_jax.sampling.moves.nuts import Metric
from mbym_jax.sampling.moves.preconditioner import build_preconditioner
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.standard.interface import Factorisation, FieldFrame, MeanRegression
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation


class MetricEstimator:
    """Holds the compiled functions that fit a ``Metric`` for one model."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._score, self._solve = jax.jit(self._theta_score), jax.jit(self._solved)

    def _theta_score(self, position: Position, mean_slopes: Array, approximation: GaussianApproximation) -> Array:
        """``d/dt log p(t, F + mean_slopes' (f(t) - f(theta)), r)`` at ``t = theta``: the field moves with its mean."""
        target = self._target

        def log_density(theta: Array) -> Array:
            values, log_prior = target.coordinates.decode(theta)
            form = target.model.form(values)
            features = target.features(values, form, approximation)
            moved = ((features - jax.lax.stop_gradient(features)) @ mean_slopes).reshape(position.field.shape)
            at = Position(theta, position.field + moved, position.residual)
            latent, _ = target.latent_log_density(values, form, at, approximation)
            return log_prior + latent

        return jax.grad(log_density)(position.theta)

    def _solved(
        self,
        factorisation: Factorisation,
        approximation: GaussianApproximation,
        regression: MeanRegression,
        frame: FieldFrame,
        vector: Array,
    ) -> Array:
        standardiser = factorisation.standardiser(self._target, approximation, regression, frame.fixed_scale)
        return standardiser.solve(frame, vector)

    def fit(
        self,
        program: Program,
        thetas: np.ndarray,
        positions: Sequence[Position],
        approximation: GaussianApproximation,
        regression: MeanRegression,
    ) -> Metric:
        """For a posterior of which ``thetas`` ``(draw, theta)`` are a sample. ``positions`` are a few whole draws."""
        cells = regression.intercept.size
        mean_slopes = regression.slopes.reshape(len(regression.slopes), cells)
        scores = np.array([self._score(position, mean_slopes, approximation) for position in positions])
        scores = scores[np.isfinite(scores).all(axis=1)]

        # The frames of a few draws are averaged, since the mean of theta may be no typical value.
        untuned, centres = (
            program.untuned(regression),
            [StandardPosition.of(self._target, at.theta) for at in positions[:8]],
        )
        frames = [program.evaluate(approximation, untuned, centre).frame for centre in centres]
        dependence = np.mean([frame.dependence for frame in frames], 0)
        data_precision = np.mean([frame.data_precision for frame in frames], 0)

        def solve(x: np.ndarray) -> np.ndarray:
            return np.asarray(self._solve(program.factorisation, approximation, untuned.mean_regression, frames[0], x))

        preconditioner = build_preconditioner(self._target.model.field, dependence, data_precision, solve)
        return Metric(_theta_factor(thetas, scores, cells), mean_slopes, preconditioner)


def _theta_factor(thetas: np.ndarray, scores: np.ndarray, cells: int) -> np.ndarray:
    """``L E min(1, c / sqrt(s))``, for ``L L' = Cov[theta]`` and ``E diag(s) E' = Cov[L' score]``.

    That is the marginal spread of ``theta``, unless it would force the step size down. Given the latent variables
    ``theta`` is much narrower, and the covariance of the score measures by how much. Steps are already small on a large
    map, so it tolerates more of that: ``c = max(1, cells^(1/4) / 4)``. ``thetas`` and ``scores`` are ``(draw, theta)``.
    """
    if not thetas.shape[1]:
        return np.zeros((0, 0))
    covariance = np.atleast_2d(np.cov(thetas.T))
    marginal = linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)), lower=True)
    stiffness, axes = np.linalg.eigh(np.atleast_2d(np.cov((scores @ marginal).T)))
    tolerated = cells**0.25 / 4
    return marginal @ (axes * np.minimum(1, max(tolerated, 1.0) / np.sqrt(np.maximum(stiffness, 1e-12))))
