"""The modes of the hyperparameters' posterior, and which of them a point belongs to."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mbym_jax.linalg import AnyArray


class Basins(NamedTuple):
    """Parts of the posterior that are tuned apart. A point lies in the basin whose centre is nearest.

    Each mode has one, the heaviest first. After those come any *arms*: ridges that run from a mode to where a scale
    vanishes, and that grow far narrower on the way.

    Attributes
    ----------
    centres : (basin, hyperparameter)
    units : (hyperparameter,)
        Distances are measured in these.
    weights, modes : (basin,)
        Each one's probability by Laplace's method, and the mode that it belongs to, counted from 0.
    complete
        False if the search ran out of starts.
    """

    centres: AnyArray
    units: AnyArray
    weights: np.ndarray
    modes: np.ndarray
    complete: np.ndarray

    def of(self, hypers: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        """The basin of each of ``hypers`` ``(..., hyperparameter)``."""
        steps = (hypers[..., None, :] - self.centres) / self.units
        return xp.argmin(xp.square(steps).sum(axis=-1), axis=-1)

    @property
    def mode_weights(self) -> list[float]:
        """The ``weights``, with each arm's added to its mode's."""
        return np.bincount(self.modes, self.weights).tolist()
