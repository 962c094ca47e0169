"""Fit NUTS's change of variables to draws from the pilot's Gaussian."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from scipy import linalg

from mbym_jax.sampling.frame import Algebra, Frame, Framer, Guess
from mbym_jax.sampling.preconditioner import build_preconditioner
from mbym_jax.sampling.sweep import Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target
from mbym_jax.sampling.transition import Geometry


class Surveyor:
    """Builds a ``Geometry``."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._slope, self._solve = jax.jit(self._shifted_slope), jax.jit(self._solved)

    def _shifted_slope(self, position: Position, shift: Array, pilot: Pilot) -> Array:
        """The gradient by ``theta``, when the field moves with its conditional mean."""
        target = self._target

        def log_density(theta: Array) -> Array:
            values, log_prior = target.coordinates.decode(theta)
            form = target.model.form(values)
            features = target.features(values, form, pilot)
            moved = ((features - jax.lax.stop_gradient(features)) @ shift).reshape(position.field.shape)
            at = Position(theta, position.field + moved, position.residual)
            return log_prior + target.latent_log_density(values, form, at, pilot)[0]

        return jax.grad(log_density)(position.theta)

    def _solved(self, algebra: Algebra, pilot: Pilot, guess: Guess, frame: Frame, vector: Array) -> Array:
        return Framer(self._target, algebra, pilot, guess, frame.scale).solve(frame, vector)

    def geometry(
        self, sweeper: Sweeper, thetas: np.ndarray, draws: Sequence[Position], pilot: Pilot, guess: Guess
    ) -> Geometry:
        """For a posterior of which ``thetas`` ``(draw, theta)`` are a sample. ``draws`` are whole positions."""
        field = self._target.model.field
        shift = guess.shift.reshape(len(guess.shift), guess.centre.size)
        slopes = np.array([self._slope(position, shift, pilot) for position in draws])
        slopes = slopes[np.isfinite(slopes).all(axis=1)]

        # The frames of a few draws are averaged, since the mean of theta may be no typical value.
        chart = sweeper.plain_chart(guess)
        frames = [sweeper.probe(pilot, chart, position).frame for position in draws[:8]]
        dependence, blocks = (np.mean([getattr(own, name) for own in frames], 0) for name in ("dependence", "blocks"))

        def solve(vector: np.ndarray) -> np.ndarray:
            return np.asarray(self._solve(sweeper.algebra, pilot, chart.guess, frames[0], vector))

        preconditioner = build_preconditioner(field, dependence, blocks, solve)
        return Geometry(_theta_root(thetas, slopes, guess.centre.size), shift, preconditioner)


def _theta_root(thetas: np.ndarray, slopes: np.ndarray, cells: int) -> np.ndarray:
    """The scale of ``theta`` for NUTS: its marginal spread, unless that would force the step size down.

    Given the latent variables ``theta`` is much narrower than it is marginally, and the covariance of the
    gradient measures by how much. Steps are already small on a large map, so it tolerates more of that.
    """
    if not thetas.shape[1]:
        return np.zeros((0, 0))
    covariance = np.atleast_2d(np.cov(thetas.T))
    marginal = linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)), lower=True)
    stiffness, axes = np.linalg.eigh(np.atleast_2d(np.cov((slopes @ marginal).T)))
    tolerated = cells**0.25 / 4
    return marginal @ (axes * np.minimum(1, max(tolerated, 1.0) / np.sqrt(np.maximum(stiffness, 1e-12))))
