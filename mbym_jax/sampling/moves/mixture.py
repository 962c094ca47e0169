"""The jump's proposal for a posterior with several modes: a mixture, with one ``Proposal`` for each.

A step draws the component that the chain stands in, given its point, and moves that component's ``t``. It then reads
the new ``t`` in a component that is drawn afresh. Each part is reversible for the mixture, so the jump's ratio is the
usual one, with the mixture's density.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.kernel import stacked
from mbym_jax.sampling.moves.proposal import Located, Proposal, StepRandoms


class Standing(NamedTuple):
    """A point's ``t`` ``(component, hyperparameter)``, and the probability that each component gave it."""

    t: Array
    probabilities: Array


class Mixture(NamedTuple):
    """``components`` are stacked along a first axis, and ``weights`` sum to 1."""

    components: Proposal
    weights: AnyArray

    @classmethod
    def of(cls, components: Sequence[Proposal], weights: np.ndarray) -> "Mixture":
        return cls(stacked(components), weights / weights.sum())

    def locate(self, hyper: Array) -> Located:
        """As ``Proposal.locate``. Each component's density needs its own normalising constant here."""
        each = jax.vmap(Proposal.locate, (0, None))(self.components, hyper)
        log_determinants = jnp.log(jnp.diagonal(self.components.cholesky, axis1=1, axis2=2)).sum(axis=1)
        log_parts = jnp.log(self.weights) + each.log_density - log_determinants
        return Located(Standing(each.t, jax.nn.softmax(log_parts)), jax.nn.logsumexp(log_parts))

    def proposals_from(self, standing: Standing, step_size: Array, randoms: StepRandoms) -> Array:
        """As ``Proposal.proposals_from``."""

        def one_jump(step_size: Array, randoms: StepRandoms) -> Array:
            source = _drawn(standing.probabilities, randoms.components[0])
            destination = _drawn(self.weights, randoms.components[1])
            component = jax.tree.map(lambda part: part[destination], self.components)
            return component.propose(standing.t[source], step_size, randoms.normal, randoms.gamma)

        return jax.vmap(one_jump)(step_size, randoms)


def _drawn(probabilities: AnyArray, uniform: AnyArray) -> Array:
    return (jnp.cumsum(probabilities)[:-1] < uniform).sum()
