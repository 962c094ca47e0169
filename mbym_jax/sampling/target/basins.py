"""The modes of the hyperparameters' posterior, and which of them a point belongs to."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from mbym_jax.linalg import AnyArray


class Basins(NamedTuple):
    """A point belongs to the mode that is nearest. The heaviest mode comes first.

    Attributes
    ----------
    centres : (mode, hyperparameter)
    units : (hyperparameter,)
        Distances are measured in these.
    weights : (mode,)
        Each mode's probability by Laplace's method.
    complete
        False if the search ran out of starts while it was still finding modes.
    """

    centres: AnyArray
    units: AnyArray
    weights: AnyArray
    complete: AnyArray

    def of(self, hypers: AnyArray, xp: Any = jnp) -> AnyArray:
        """The mode of each of ``hypers`` ``(..., hyperparameter)``, counted from 0."""
        steps = (hypers[..., None, :] - self.centres) / self.units
        return xp.argmin(xp.square(steps).sum(axis=-1), axis=-1)
