"""Dense NumPy versions of the models, written from their definitions. They share no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import linalg


def components(adjacency):
    reach = np.linalg.matrix_power(np.eye(len(adjacency)) + adjacency, len(adjacency)) > 0
    return [np.flatnonzero(row) for row in np.unique(reach, axis=0)]


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def icar(adjacency, scale=True, per_component=True, sum_to_zero=True):
    """The precision and the constraints (rows)."""
    precision, size = laplacian(adjacency), len(adjacency)
    linked = [members for members in components(adjacency) if len(members) > 1]
    if scale:
        variances = np.diag(np.linalg.pinv(precision, rcond=1e-12, hermitian=True))
        for members in linked if per_component else [np.concatenate(linked)]:
            precision[np.ix_(members, members)] *= np.exp(np.log(variances[members]).mean())
        precision += np.diag(adjacency.sum(axis=1) == 0)
    if sum_to_zero and per_component:
        return precision, np.array([np.isin(np.arange(size), members) for members in linked], dtype=float)
    return precision, np.ones((int(sum_to_zero), size))


def car(adjacency, alpha):
    degree = adjacency.sum(axis=1)
    return np.diag(np.where(degree > 0, degree, 1)) - alpha * adjacency


def leroux(adjacency, alpha):
    return alpha * laplacian(adjacency) + (1 - alpha) * np.eye(len(adjacency))


def eigen_loadings(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(values[::-1])[:, None] * vectors[:, ::-1].T


class Gaussian(NamedTuple):
    """A precision on the subspace where ``constraints @ x = 0``. Flat directions count for nothing."""

    precision: np.ndarray
    constraints: np.ndarray
    offset: float = 0.0

    @property
    def basis(self):
        return linalg.null_space(self.constraints) if len(self.constraints) else np.eye(len(self.precision))

    @property
    def covariance(self):
        basis = self.basis
        return basis @ np.linalg.inv(basis.T @ self.precision @ basis) @ basis.T

    def log_prob(self, x):
        eigenvalues = np.linalg.eigvalsh(self.basis.T @ self.precision @ self.basis)
        eigenvalues = eigenvalues[eigenvalues > 1e-13 * eigenvalues.max()]
        return np.log(eigenvalues / (2 * np.pi)).sum() / 2 - x @ self.precision @ x / 2 + self.offset


def augmented(precision, constraints, spatial, noise):
    """``(vec Z, vec U)`` for ``Z = U spatial + V noise``, by its block precision."""
    size, outcomes = len(precision), len(spatial)
    q11 = np.linalg.inv(noise.T @ noise)
    q12, q22 = q11 @ spatial.T, spatial @ q11 @ spatial.T
    joint = np.kron(np.block([[q11, -q12], [-q12.T, q22]]), np.eye(size))
    joint[size * outcomes :, size * outcomes :] += np.kron(np.eye(outcomes), precision)
    on_field = np.kron(np.eye(outcomes), constraints)
    return Gaussian(joint, np.hstack([np.zeros_like(on_field), on_field]))


def mixed(precisions, constraints, loadings):
    """``vec Z`` for ``Z = F loadings``, where the columns of ``F`` have these precisions."""
    unmix = np.kron(np.linalg.inv(loadings).T, np.eye(len(precisions[0])))
    return Gaussian(unmix.T @ linalg.block_diag(*precisions) @ unmix, np.kron(np.eye(len(loadings)), constraints))
