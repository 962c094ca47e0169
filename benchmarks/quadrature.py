"""Posteriors of two standard deviations by quadrature, in dense NumPy that shares no code with the package.

The model is ``eta = intercept + sum of sd_k times a Gaussian with the covariance C_k``. A Gaussian response makes
the marginal likelihood exact. For counts it is Laplace's, corrected by importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, special

LogPrior = Callable[[np.ndarray], np.ndarray]


def lattice(rows: int, columns: int) -> np.ndarray:
    """The adjacency matrix of a grid."""
    one, other = (np.eye(size, k=1) + np.eye(size, k=-1) for size in (rows, columns))
    return np.kron(one, np.eye(columns)) + np.kron(np.eye(rows), other)


def icar_covariance(adjacency: np.ndarray) -> np.ndarray:
    """Of a connected graph, scaled so that its variances have the geometric mean 1."""
    covariance = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, hermitian=True)
    return covariance / np.exp(np.log(covariance.diagonal()).mean())


def gamma_precision(rate: float) -> LogPrior:
    """The log density of a log sd, whose precision is Gamma(1, rate)."""
    return lambda log_sd: -2 * log_sd - rate * np.exp(-2 * log_sd)


def exponential(rate: float) -> LogPrior:
    """The same for the PC prior."""
    return lambda log_sd: log_sd - rate * np.exp(log_sd)


def gaussian_likelihood(y: np.ndarray, first: np.ndarray, intercept_sd: float) -> Callable[[float, float], float]:
    """``log p(y)`` for the covariance ``sd_1^2 first + sd_2^2 I``, and an intercept with the mean 0."""
    values, vectors = np.linalg.eigh(first)
    return diagonal_likelihood(values, vectors.T @ y, vectors.sum(axis=0), intercept_sd)


def diagonal_likelihood(
    values: np.ndarray, response: np.ndarray, ones: np.ndarray, intercept_sd: float
) -> Callable[[float, float], float]:
    """The same from the eigenvalues of ``first``, with the response and the intercept's column in its eigenvectors."""

    def log_likelihood(one: float, other: float) -> float:
        variances = one**2 * values.clip(0) + other**2
        precision = (ones**2 / variances).sum() + intercept_sd**-2
        mean = (ones * response / variances).sum() / precision
        form = (np.square(response - mean * ones) / variances).sum() + (mean / intercept_sd) ** 2
        return -(np.log(variances).sum() + np.log(precision) + form) / 2

    return log_likelihood


def poisson_likelihood(
    y: np.ndarray, expected: np.ndarray, first: np.ndarray, samples: int = 200
) -> Callable[[float, float], float]:
    """The same for counts, with a flat intercept. Every point takes the same antithetic normal draws."""
    size = len(y)
    normal = np.random.default_rng(0).normal(size=(samples, size))
    normal = np.vstack([normal, -normal])
    values, vectors = np.linalg.eigh(first)
    # The flat intercept takes the constant direction, which is an eigenvector of both covariances.
    varies = abs(vectors.sum(axis=0)) < 0.5
    values, vectors = values[varies], vectors[:, varies]

    def log_likelihood(one: float, other: float) -> float:
        variances = one**2 * values + other**2
        prior, eta = (vectors / variances) @ vectors.T, np.full(size, np.log(y.sum() / expected.sum()))
        for _ in range(50):
            mean = expected * np.exp(eta)
            step = np.linalg.solve(prior + np.diag(mean), y - mean - prior @ eta)
            eta += step.clip(-1, 1)
            if abs(step).max() < 1e-6:
                break
        upper = linalg.cholesky(prior + np.diag(expected * np.exp(eta)))
        etas = eta + linalg.solve_triangular(upper, normal.T).T
        joint = etas @ y - np.exp(etas) @ expected - ((etas @ prior) * etas).sum(axis=1) / 2
        weights = joint + np.square(normal).sum(axis=1) / 2
        return special.logsumexp(weights) - np.log(upper.diagonal()).sum() - np.log(variances).sum() / 2

    return log_likelihood


class Grid(NamedTuple):
    """``probability`` ``(first sd, second sd)`` at the evenly spaced logs of ``sds``."""

    sds: np.ndarray
    probability: np.ndarray

    @classmethod
    def of(
        cls,
        log_likelihood: Callable[[float, float], float],
        priors: tuple[LogPrior, LogPrior],
        span: tuple[float, float] = (1.5e-3, 4.0),
        step: float = 0.1,
    ) -> "Grid":
        logs = np.arange(*np.log(span), step)
        density = np.array([[log_likelihood(one, other) for other in np.exp(logs)] for one in np.exp(logs)])
        return cls(np.exp(logs), special.softmax(density + priors[0](logs)[:, None] + priors[1](logs)))

    @property
    def means(self) -> np.ndarray:
        """Of the two sds."""
        return np.array([self.probability.sum(axis=1) @ self.sds, self.probability.sum(axis=0) @ self.sds])

    @property
    def mode_shares(self) -> np.ndarray:
        """The probability of the points that lead uphill to each local maximum, the largest first."""
        flat = self.probability.ravel()
        index = np.arange(len(flat)).reshape(self.probability.shape)
        uphill = ndimage.generic_filter(index, lambda near: near[flat[near.astype(int)].argmax()], 3, mode="nearest")
        top = uphill.ravel()
        for _ in range(10):
            top = top[top]
        return np.sort(np.bincount(top, flat))[::-1][: len(np.unique(top))]
