"""Jumps: Metropolis-Hastings moves in the hyperparameters that carry the field along.

The standard coordinates of everything else are held fixed. Were the Gaussian approximation exact, they would be
independent of the hyperparameters, and the jumps would sample their marginal posterior.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.moves.mixture import Mixture
from mbym_jax.sampling.moves.proposal import GAMMA_SHAPE, Located, Proposal, StepRandoms
from mbym_jax.sampling.moves.steering import Steering
from mbym_jax.sampling.standard.sparse_frame import Frame, Frames, Mapped

MOST_JUMPS = 16
# A few jumps are short, so that a chain can leave a region that the proposal underrates.
LOCAL_SHARE, LOCAL_STEP = 0.1, 0.4
DEFENSIVE_SHARE = 0.2
# The labels of the axis ``proposal``, along which the two are stacked so that they share their compiled code.
MAIN, DEFENSIVE = range(2)


class JumpRandoms(NamedTuple):
    """Each jump's random numbers.

    Attributes
    ----------
    step_share, defensive, acceptance : (..., jump)
        The share of the step size that it takes, whether it uses the defensive proposal, and a uniform.
    """

    step_share: AnyArray
    defensive: AnyArray
    acceptance: AnyArray
    step: StepRandoms

    @classmethod
    def draw(cls, rng: np.random.Generator, iterations: int, hyperparameters: int) -> "JumpRandoms":
        (kind, acceptance), each = rng.random((2, iterations, MOST_JUMPS)), (iterations, MOST_JUMPS, hyperparameters)
        step_share, defensive = np.where(kind < LOCAL_SHARE, LOCAL_STEP, 1.0), kind > 1 - DEFENSIVE_SHARE
        components = rng.spawn(1)[0].random((iterations, MOST_JUMPS, 2))
        step = StepRandoms(rng.normal(size=each), rng.gamma(GAMMA_SHAPE, size=each), components)
        return cls(step_share, defensive, acceptance, step)


def _locate(proposals: Proposal | Mixture, hyper: AnyArray) -> Located:
    return jax.vmap(lambda proposal: proposal.locate(hyper))(proposals)


class JumpState(NamedTuple):
    """The hyperparameters, their ``t`` and log density under each proposal, and the target's log density."""

    hyper: AnyArray
    t: Array
    log_proposal: Array
    log_density: Array


class Jumped(NamedTuple):
    """The end of a run of jumps, and the total of their acceptance probabilities."""

    hyper: AnyArray
    log_density: Array
    frame: Frame
    mapped: Mapped
    acceptance: AnyArray


class _Loop(NamedTuple):
    """``frame`` and ``mapped`` are the last proposal's, so they belong to ``state`` only if it was ``accepted``."""

    made: Array
    accepted: Array
    state: JumpState
    frame: Frame
    mapped: Mapped
    acceptance: AnyArray


def jump(
    frames: Frames,
    proposals: Proposal | Mixture,
    start: Jumped,
    z: Array,
    count: Array,
    step_size: AnyArray,
    randoms: JumpRandoms,
    steering: Steering | None = None,
) -> Jumped:
    """Make ``count`` jumps from ``h`` to ``h'``, each with probability ``min(1, p(h', z) q(h) / (p(h, z) q(h')))``.

    ``q`` is the density of one of the stacked ``proposals``. Each jump overwrites the frame. If
    the last is refused, or there is none, one more pass builds the frame where the chain stands. So ``start`` gives
    only the hyperparameters and their log density, and the shapes of the rest. Active ``steering`` chooses ``h'``.
    """

    def attempt(loop: _Loop) -> _Loop:
        old, turns = loop.state, np.arange(MOST_JUMPS)
        sizes = step_size * randoms.step_share
        proposed = jax.vmap(lambda proposal, t: proposal.proposals_from(t, sizes, randoms.step))(proposals, old.t)
        hypers = jnp.where(randoms.defensive[:, None], proposed[DEFENSIVE], proposed[MAIN])
        # Proposals that are out of range are refused here, at no cost.
        made = jnp.where((turns >= loop.made) & jnp.isfinite(hypers).all(axis=1), turns, MOST_JUMPS).min()
        made = made if steering is None else jnp.where(steering.active, loop.made, made)
        rebuilding, turn = made >= count, jnp.minimum(made, MOST_JUMPS - 1)
        hyper = jnp.where(rebuilding, old.hyper, hypers[turn])
        if steering is not None:
            proposal = jax.tree.map(lambda part: part[jnp.where(randoms.defensive[turn], DEFENSIVE, MAIN)], proposals)
            choose = partial(steering.choose, proposal, old.hyper, step_size, turn)
            hyper, log_factor = jax.lax.cond(steering.active & ~rebuilding, choose, lambda: (hyper, 0.0))

        located = _locate(proposals, hyper)
        frame = frames.frame_at(hyper)
        log_density, mapped = frames.evaluate(frame, z)

        hastings = old.log_proposal - located.log_density
        hastings = jnp.where(randoms.defensive[turn], hastings[DEFENSIVE], hastings[MAIN])
        log_ratio = log_density - old.log_density + hastings
        log_ratio = log_ratio if steering is None else log_ratio + log_factor
        # Hyperparameters that have no frame are neither entered nor left, which keeps the balance.
        possible = ~rebuilding & jnp.isfinite(log_ratio)
        probability = jnp.where(possible, jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
        accepted = rebuilding | (randoms.acceptance[turn] < probability)
        new = JumpState(hyper, located.t, located.log_density, log_density)
        state = jax.tree.map(lambda one, other: jnp.where(accepted, one, other), new, old)
        return _Loop(made + 1, accepted, state, frame, mapped, loop.acceptance + probability)

    located = _locate(proposals, start.hyper)
    state = JumpState(start.hyper, located.t, located.log_density, start.log_density)
    first = _Loop(jnp.zeros((), int), jnp.array(False), state, start.frame, start.mapped, jnp.zeros(()))
    last = jax.lax.while_loop(lambda loop: (loop.made < count) | ~loop.accepted, attempt, first)
    return Jumped(last.state.hyper, last.state.log_density, last.frame, last.mapped, last.acceptance)
