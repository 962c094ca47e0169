"""The changes in the fixed effects that raise whole outcomes, as intercepts do.

Their posterior spread varies most with the hyperparameters. It vanishes with the noise under a sum-to-zero
constraint, and grows without bound as ``alpha`` nears 1 without one. So frames scale these directions themselves.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mbym_jax.models.model import Model


class Intercepts(NamedTuple):
    """Only coefficients with a normal or flat prior take part.

    Attributes
    ----------
    directions : (fixed effect, direction)
        Orthonormal steps in ``theta``.
    rises : (outcome, direction)
        What each step adds to the linear predictor.
    prior_mean, prior_precision : (fixed effect,)
    """

    directions: np.ndarray
    rises: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Intercepts":
        """Solve ``X D = (each row's outcome) R`` for the ``directions`` ``D`` and the ``rises`` ``R``."""
        usable, (mean, precision) = model.beta.gaussian, model.beta.gaussian_prior()
        outcomes = model.shape[0]
        joint = np.column_stack([model.beta.columns(model.design)[:, usable], -np.eye(outcomes)[model.row_outcome]])
        unseen = linalg.null_space(np.linalg.qr(joint, mode="r"), rcond=1e-12)
        directions = np.zeros((len(mean), unseen.shape[1]))
        directions[usable], triangle = np.linalg.qr(unseen[:-outcomes])
        return cls(directions, unseen[-outcomes:] @ np.linalg.inv(triangle), mean, precision)

    @property
    def others(self) -> np.ndarray:
        """``O`` ``(fixed effect, axis)`` with ``O'O = I`` and ``D'O = 0``: the fixed effects' other changes."""
        return linalg.null_space(self.directions.T)

    @property
    def prior_curvature(self) -> np.ndarray:
        """``D' diag(prior_precision) D``, which is ``(direction, direction)``."""
        return (self.directions.T * self.prior_precision) @ self.directions
