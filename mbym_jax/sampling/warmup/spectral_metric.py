"""The scale of the hyperparameters in the spectral sampler, from its draws."""

import numpy as np


def refitted_factor(factor: np.ndarray, hypers: np.ndarray) -> np.ndarray:
    """A root of the covariance of ``hypers`` ``(draw, hyperparameter)``, shrunk towards ``factor`` if they are few."""
    count, size = hypers.shape
    standard = np.linalg.solve(factor, (hypers - hypers.mean(axis=0)).T)
    covariance, trust = standard @ standard.T / count, count / (count + 4 * size)
    values, vectors = np.linalg.eigh(trust * covariance + (1 - trust) * np.diag(covariance.diagonal()))
    return factor @ (vectors * values.clip(1e-2, 1e2) ** (count / (count + 20) / 2)) @ vectors.T
