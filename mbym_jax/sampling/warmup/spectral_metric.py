"""The scale of the hyperparameters in the spectral sampler: first from Laplace's method, and then from draws."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from mbym_jax.linalg.dense import inverse_square_root
from mbym_jax.sampling.coordinates import WIDEST

# From hyperparameters ``(point, hyperparameter)`` to ``log p(hyperparameters, z = 0)`` and its gradient at each.
Marginal = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# A pilot serves this far from its own hyperparameters.
REACH = 2.5


def climb(marginal: Marginal, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The highest point within reach of ``start``, and how much higher it is."""
    (first,), (slope,) = marginal(start[None])
    if not np.isfinite(first + slope.sum()):
        raise FloatingPointError("the posterior cannot be evaluated where the search began")

    def cost(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        (value,), (gradient,) = marginal(hyper[None])
        return (first - value, -gradient) if np.isfinite(value + gradient.sum()) else (1e3, hyper - start)

    bounds, options = optimize.Bounds(start - REACH, start + REACH), {"ftol": 1e-4, "gtol": 0.02, "maxfun": 200}
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, -found.fun


def laplace_factor(marginal: Marginal, mode: np.ndarray) -> np.ndarray:
    """``R`` with ``R R' = (|Hessian| + I / WIDEST^2)^-1``, from differences of the gradient."""
    steps = 0.02 * np.eye(len(mode))
    down, up = np.split(marginal(np.vstack([mode - steps, mode + steps]))[1], 2)
    hessian = np.nan_to_num((down - up) / 0.04, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    return inverse_square_root((vectors * (abs(values) / 2 + WIDEST**-2)) @ vectors.T)


def refitted_factor(factor: np.ndarray, hypers: np.ndarray) -> np.ndarray:
    """A root of the covariance of ``hypers`` ``(draw, hyperparameter)``, shrunk towards ``factor`` if they are few."""
    count, size = hypers.shape
    standard = np.linalg.solve(factor, (hypers - hypers.mean(axis=0)).T)
    covariance, trust = standard @ standard.T / count, count / (count + 4 * size)
    values, vectors = np.linalg.eigh(trust * covariance + (1 - trust) * np.diag(covariance.diagonal()))
    return factor @ (vectors * values.clip(1e-2, 1e2) ** (count / (count + 20) / 2)) @ vectors.T
