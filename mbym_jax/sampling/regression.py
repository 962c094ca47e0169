"""A plain regression without the spatial effect, which gives both samplers their first fixed effects."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates


class Regression:
    """Newton's method on the fixed effects, with the hyperparameters at their starting values."""

    def __init__(self, model: Model, coordinates: Coordinates) -> None:
        self._model, self._coordinates = model, coordinates
        self._cost = jax.jit(jax.value_and_grad(self._without_effect))

    def _without_effect(self, theta: Array, observations: Observations) -> Array:
        model = self._model
        values, log_prior = self._coordinates.decode(theta)
        return -log_prior - model.log_likelihood(values, jnp.zeros(model.shape), observations)

    def fit(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The starting ``theta`` with the fixed effects of a plain regression, and a root of their covariance."""
        start = self._coordinates.start
        count = len(start) - len(self._coordinates.hyper)

        def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._cost(np.concatenate([beta, start[count:]]), observations)
            return (float(value), np.asarray(slope)[:count]) if np.isfinite(value) else (np.inf, 0 * beta)

        def curvature(beta: np.ndarray) -> np.ndarray:
            rows = [objective(beta + step)[1] - objective(beta - step)[1] for step in 1e-5 * np.eye(count)]
            return (np.array(rows) + np.array(rows).T) / 4e-5

        if not count:
            return start, np.zeros((0, 0))
        beta = optimize.minimize(objective, start[:count], jac=True, hess=curvature, method="trust-exact").x
        return np.concatenate([beta, start[count:]]), inverse_root(curvature(beta))


def inverse_root(curvature: np.ndarray) -> np.ndarray:
    """A root of the inverse, with negative eigenvalues taken as positive."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.maximum(abs(values), 1e-14 * abs(values).max()))
