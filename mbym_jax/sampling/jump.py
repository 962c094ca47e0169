"""Metropolis moves in the hyperparameters that carry the field along.

The standard coordinates of everything else are held fixed. Were the pilot's Gaussian exact, they would be
independent of the hyperparameters, and the moves would sample their marginal posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.sampling.frame import Frame, Framer, Standard
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.proposal import GAMMA_SHAPE, Proposal

# A few moves are short, so that a chain can leave a place that the proposal underrates.
LOCAL_SHARE, LOCAL_STRIDE = 0.1, 0.4
SPARE_SHARE = 0.2


def jump_noise(rng: np.random.Generator, shape: tuple[int, ...], hyperparameters: int) -> np.ndarray:
    """For each jump: a share of the stride, its proposal, a uniform, then a normal and a gamma for each coordinate."""
    (kind, uniform), each = rng.random((2, *shape, 1)), (*shape, hyperparameters)
    reach, spare = np.where(kind < LOCAL_SHARE, LOCAL_STRIDE, 1.0), kind > 1 - SPARE_SHARE
    return np.concatenate([reach, spare, uniform, rng.normal(size=each), rng.gamma(GAMMA_SHAPE, size=each)], -1)


class Place(NamedTuple):
    """Where the jumps stand.

    Attributes
    ----------
    standard, log_proposal
        As ``Proposal.locate`` gives them, for the proposal and the spare.
    log_density
        As ``Framer.evaluate`` gives it.
    """

    hyper: Array
    standard: Array
    log_proposal: Array
    log_density: Array


def locate(pair: Proposal, hyper: Array) -> tuple[Array, Array, Array]:
    """``Proposal.locate`` for a stacked ``pair``. The fixed effects follow the first, whichever makes the move."""
    standard, log_proposal, anchors = jax.vmap(Proposal.locate, (0, None))(pair, hyper)
    return standard, log_proposal, anchors[0]


class Landing(NamedTuple):
    """The end of a run of jumps, with its frame, and the total of their acceptance probabilities."""

    place: Place
    frame: Frame
    fixed: Array
    field: Array
    effect: Array
    acceptance: AnyArray


def jump(
    framer: Framer, pair: Proposal, start: Landing, point: Standard, count: Array, stride: Array, noise: Array
) -> Landing:
    """Make ``count`` moves from ``start.place``, holding ``point``. Each uses one of the ``pair`` of proposals.

    Each move overwrites the frame. If the last is refused, one more goes to where the chain stands, to rebuild it.
    """

    def move(carried: tuple[Array, Array, Landing]) -> tuple[Array, Array, Landing]:
        made, _, (old, *_, acceptance) = carried
        # Proposals that are out of range are refused here, at no cost.
        given = stride * noise[:, :1], *jnp.split(noise[:, 3:], 2, axis=1)
        usual, spare = jax.vmap(lambda own, standard: own.move(standard, *given))(pair, old.standard)
        hypers = jnp.where(noise[:, 1:2] > 0, spare, usual)
        turns = np.arange(len(noise))
        made = jnp.where((turns >= made) & jnp.isfinite(hypers).all(axis=1), turns, len(noise)).min()
        rebuilding, turn = made >= count, jnp.minimum(made, len(noise) - 1)
        hyper = jnp.where(rebuilding, old.hyper, hypers[turn])
        standard, log_proposal, anchor = locate(pair, hyper)
        frame = framer.build(jnp.concatenate([anchor, hyper]))
        log_density, latent = framer.evaluate(frame, point)

        # A place whose precision fails to factorise is neither entered nor left, which keeps the balance.
        correction = old.log_proposal - log_proposal
        log_ratio = log_density - old.log_density + jnp.where(noise[turn, 1] > 0, correction[1], correction[0])
        possible = ~rebuilding & jnp.isfinite(log_ratio)
        probability = jnp.where(possible, jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
        taken = rebuilding | (noise[turn, 2] < probability)
        new = Place(hyper, standard, log_proposal, log_density)
        place = jax.tree.map(lambda one, other: jnp.where(taken, one, other), new, old)
        return made + 1, taken, Landing(place, frame, *latent, acceptance + probability)

    def unfinished(carried: tuple[Array, Array, Landing]) -> Array:
        return (carried[0] < count) | ~carried[1]

    return jax.lax.while_loop(unfinished, move, (jnp.zeros((), int), jnp.array(False), start))[2]
