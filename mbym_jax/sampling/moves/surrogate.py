"""A cheap stand-in for the hyperparameters' marginal posterior, which steers the jumps where a frame is costly.

It is their exact prior, times a Gaussian process for the marginal likelihood. That is far smoother in the loadings, and
the other features of a frame, than in the unconstrained hyperparameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.target.density import Target

# The process is taken this many standard deviations below its mean, so that no jump is drawn to where it only guesses.
CAUTION = 2.0


def inputs_of(target: Target, hyper: Array) -> tuple[Array, Array]:
    """What the process is a function of, which is the features and then ``hyper`` itself, and the log prior."""
    _, log_prior = target.coordinates.decode_hyper(hyper)
    return jnp.concatenate([target.hyper_features(hyper), hyper]), log_prior


class Surrogate(NamedTuple):
    """A process with the variance ``amplitude^2`` and the correlation ``exp(-|x - x'|^2 / 2)``.

    Attributes
    ----------
    active
        False if it predicts too poorly to be used.
    centre, scale : (input,)
        ``x = (inputs - centre) scale``.
    anchors : (anchor, input)
        The ``x`` at which the true density was evaluated.
    weights, whitening : (anchor,), (anchor, anchor)
        For the correlations ``k`` with the anchors, the mean is ``weights' k``, and they leave the share
        ``1 - |whitening k|^2`` of the variance.
    floor
        The log weight of the defensive proposal, which is added so that no tail goes unvisited.
    """

    active: AnyArray
    centre: AnyArray
    scale: AnyArray
    anchors: AnyArray
    weights: AnyArray
    whitening: AnyArray
    amplitude: AnyArray
    floor: AnyArray

    @classmethod
    def inactive(cls, anchors: int, inputs: int) -> "Surrogate":
        """With the shapes of a fitted one, so that they share their compiled code."""
        shapes = (inputs,), (inputs,), (anchors, inputs), (anchors,), (anchors, anchors), (), ()
        return cls(np.array(False), *map(np.zeros, shapes))

    def log_density(self, target: Target, defensive: Proposal, hyper: Array) -> Array:
        """Up to a constant. It is finite wherever the ``defensive`` proposal's is."""
        inputs, log_prior = inputs_of(target, hyper)
        x = (inputs - self.centre) * self.scale
        near = jnp.exp(self.anchors @ x - (x @ x + jnp.square(self.anchors).sum(axis=1)) / 2)
        sd = self.amplitude * jnp.sqrt(jnp.maximum(1 - jnp.square(self.whitening @ near).sum(), 0.0))
        fitted = log_prior + self.weights @ near - CAUTION * sd
        return jnp.logaddexp(
            jnp.where(jnp.isfinite(fitted), fitted, -jnp.inf), self.floor + defensive.locate(hyper).log_density
        )
