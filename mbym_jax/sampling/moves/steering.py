"""Steer a jump where frames are costly: draw many candidates, and try one that the surrogate favours.

The candidates are all one step of the proposal from a centre, which is one step from where the chain stands. So under
the proposal's density ``q`` they are exchangeable with the chain's own point (Tjelmeland 2004), and each gets the
weight ``w = surrogate / q``. Trying ``j`` with probability ``w_j / W``, where ``W`` sums the candidates' weights,
multiplies the plain jump's ratio by ``(w_0 / w_j) W / (W - w_j + w_0)``. That holds for any surrogate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.moves.proposal import GAMMA_SHAPE, Proposal

CANDIDATES = 31


class CandidateRandoms(NamedTuple):
    """``normal`` and ``gamma`` are ``(..., 1 + candidate, hyperparameter)``, with the centre's first."""

    normal: AnyArray
    gamma: AnyArray
    uniform: AnyArray

    @classmethod
    def draw(cls, rng: np.random.Generator, jumps: tuple[int, ...], hyperparameters: int) -> "CandidateRandoms":
        each = (*jumps, 1 + CANDIDATES, hyperparameters)
        return cls(rng.normal(size=each), rng.gamma(GAMMA_SHAPE, size=each), rng.random(jumps))


class Steering(NamedTuple):
    """``log_density`` is the surrogate's, and ``randoms`` have a first axis ``jump``."""

    active: Array
    log_density: Callable[[Array], Array]
    randoms: CandidateRandoms

    def choose(self, proposal: Proposal, hyper: Array, step_size: Array, turn: Array) -> tuple[Array, Array]:
        """The hyperparameters to try from ``hyper``, and the log of the factor in the ratio."""
        normal, gamma, uniform = (part[turn] for part in self.randoms)
        each_step = jnp.sqrt(1 - jnp.sqrt(1 - step_size**2))  # two of these go as far as one of ``step_size``
        centre = proposal.step(proposal.locate(hyper).t, each_step, normal[0], gamma[0])
        hypers = jnp.concatenate([hyper[None], proposal.propose(centre, each_step, normal[1:], gamma[1:])])
        log_weights = jax.vmap(lambda point: self.log_density(point) - proposal.locate(point).log_density)(hypers)
        log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)  # some are out of range
        weights = jnp.exp(log_weights - log_weights.max())
        running = jnp.cumsum(weights[1:])
        chosen = 1 + (running[:-1] < uniform * running[-1]).sum()
        back = jnp.where(np.arange(len(weights)) == chosen, 0.0, weights).sum()
        return hypers[chosen], log_weights[0] - log_weights[chosen] + jnp.log(running[-1] / back)
