"""Jumps: Metropolis-Hastings moves in the hyperparameters that carry the field along.

The standard coordinates of everything else are held fixed. Were the Gaussian approximation exact, they would be
independent of the hyperparameters, and the jumps would sample their marginal posterior.

Where frames are costly a jump is *steered*: it proposes the end of a walk of many jumps on a surrogate of that
marginal. The walk is reversible for the surrogate, which so takes the proposal's place in the ratio (Liu 2001).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.moves.proposal import GAMMA_SHAPE, Located, Proposal
from mbym_jax.sampling.standard.interface import Frame, Latent, Standard, Standardiser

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
    normal, gamma : (..., jump, hyperparameter)
    """

    step_share: AnyArray
    defensive: AnyArray
    acceptance: AnyArray
    normal: AnyArray
    gamma: AnyArray

    @classmethod
    def draw(cls, rng: np.random.Generator, runs: tuple[int, ...], hyperparameters: int) -> "JumpRandoms":
        """``runs`` is the shape of the leading axes."""
        (kind, acceptance), each = rng.random((2, *runs, MOST_JUMPS)), (*runs, MOST_JUMPS, hyperparameters)
        step_share, defensive = np.where(kind < LOCAL_SHARE, LOCAL_STEP, 1.0), kind > 1 - DEFENSIVE_SHARE
        return cls(step_share, defensive, acceptance, rng.normal(size=each), rng.gamma(GAMMA_SHAPE, size=each))


def stacked(main: Proposal, defensive: Proposal) -> Proposal:
    """The two along a first axis ``proposal``."""
    return jax.tree.map(lambda *parts: jnp.stack(parts), main, defensive)


def _locate(proposals: Proposal, hyper: Array) -> Located:
    return jax.vmap(Proposal.locate, (0, None))(proposals, hyper)


class JumpState(NamedTuple):
    """The hyperparameters, their ``t`` and log density under each proposal, and the target's log density."""

    hyper: Array
    t: Array
    log_proposal: Array
    log_density: Array


class Jumped(NamedTuple):
    """The end of a run of jumps, and the total of their acceptance probabilities."""

    hyper: Array
    log_density: Array
    frame: Frame
    latent: Latent
    acceptance: AnyArray


class Steering(NamedTuple):
    """A surrogate's log density, given the defensive proposal's, and the ``randoms`` ``(jump, step, ...)`` of walks."""

    active: Array
    log_density: Callable[[Array, Array], Array]
    randoms: JumpRandoms


class _Loop(NamedTuple):
    """``built`` is the last proposal's, so it belongs to ``state`` only if that was ``accepted``."""

    made: Array
    accepted: Array
    state: JumpState
    built: Any
    acceptance: AnyArray


class _Jumper(NamedTuple):
    """``visit`` gives the log density at some hyperparameters, and what it built on the way."""

    visit: Callable[[Array, Located], tuple[Array, Any]]
    proposals: Proposal
    step_size: Array
    randoms: JumpRandoms
    steering: Steering | None = None

    def run(self, hyper: Array, log_density: AnyArray, built: Any, count: AnyArray) -> _Loop:
        """If the last jump is refused, or there is none, one more pass visits where the chain stands."""
        located = _locate(self.proposals, hyper)
        state = JumpState(hyper, located.t, located.log_density, jnp.asarray(log_density))
        first = _Loop(jnp.zeros((), int), jnp.array(False), state, built, jnp.zeros(()))
        return jax.lax.while_loop(
            lambda loop: (loop.made < count) | ~loop.accepted, lambda loop: self._attempt(loop, count), first
        )

    def _attempt(self, loop: _Loop, count: AnyArray) -> _Loop:
        old, randoms, steering, turns = loop.state, self.randoms, self.steering, np.arange(MOST_JUMPS)
        given = self.step_size * randoms.step_share[:, None], randoms.normal, randoms.gamma
        proposed = jax.vmap(lambda own, t: own.propose(t, *given))(self.proposals, old.t)
        hypers = jnp.where(randoms.defensive[:, None], proposed[DEFENSIVE], proposed[MAIN])
        # Proposals that are out of range are refused here, at no cost.
        made = jnp.where((turns >= loop.made) & jnp.isfinite(hypers).all(axis=1), turns, MOST_JUMPS).min()
        made = made if steering is None else jnp.where(steering.active, loop.made, made)
        rebuilding, turn = made >= count, jnp.minimum(made, MOST_JUMPS - 1)
        hyper = jnp.where(rebuilding, old.hyper, hypers[turn])
        if steering is not None:
            steered = steering.active & ~rebuilding
            hyper, fall = jax.lax.cond(steered, lambda: self._walk(steering, old.hyper, turn), lambda: (hyper, 0.0))

        located = _locate(self.proposals, hyper)
        log_density, built = self.visit(hyper, located)

        hastings = old.log_proposal - located.log_density
        hastings = jnp.where(randoms.defensive[turn], hastings[DEFENSIVE], hastings[MAIN])
        if steering is not None:  # a walk that went nowhere counts as refused, so that its steps shorten
            hastings = jnp.where(steered, jnp.where((hyper != old.hyper).any(), fall, jnp.nan), hastings)
        log_ratio = log_density - old.log_density + hastings
        # Hyperparameters that have no frame are neither entered nor left, which keeps the balance.
        possible = ~rebuilding & jnp.isfinite(log_ratio)
        probability = jnp.where(possible, jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
        accepted = rebuilding | (randoms.acceptance[turn] < probability)
        new = JumpState(hyper, located.t, located.log_density, log_density)
        state = jax.tree.map(lambda one, other: jnp.where(accepted, one, other), new, old)
        return _Loop(made + 1, accepted, state, built, loop.acceptance + probability)

    def _walk(self, steering: Steering, hyper: Array, turn: Array) -> tuple[Array, Array]:
        """Where the walk from ``hyper`` ends, and how far the surrogate's log density falls on the way."""

        def visit(hyper: Array, located: Located) -> tuple[Array, None]:
            return steering.log_density(hyper, located.log_density[DEFENSIVE]), None

        randoms = jax.tree.map(lambda part: part[turn], steering.randoms)
        walker = _Jumper(visit, self.proposals, self.step_size, randoms)

        def leg(start: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], Array]:
            end = walker.run(*start, None, count).state
            return (end.hyper, end.log_density), end.log_density

        # The first leg has no steps and finds the density, so that the program holds only one copy of the surrogate.
        (hyper, _), (first, last) = jax.lax.scan(leg, (hyper, jnp.zeros(())), np.array([0, MOST_JUMPS]))
        return hyper, first - last


def jump(
    standardiser: Standardiser,
    proposals: Proposal,
    start: Jumped,
    point: Standard,
    count: Array,
    step_size: Array,
    randoms: JumpRandoms,
    steering: Steering | None = None,
) -> Jumped:
    """Make ``count`` jumps from ``h`` to ``h'``, each with probability ``min(1, p(h', z) q(h) / (p(h, z) q(h')))``.

    ``z`` is ``point``, and ``q`` is the density of one of the stacked ``proposals``, or the surrogate's. Each jump
    overwrites the frame. So ``start`` gives only the hyperparameters and their log density, and the shapes of the rest.
    """

    def visit(hyper: Array, located: Located) -> tuple[Array, tuple[Frame, Latent]]:
        # The fixed effects follow the main proposal, whichever makes the jump.
        frame = standardiser.frame_at(jnp.concatenate([located.fixed[MAIN], hyper]))
        log_density, latent = standardiser.evaluate(frame, point)
        return log_density, (frame, latent)

    jumper = _Jumper(visit, proposals, step_size, randoms, steering)
    last = jumper.run(start.hyper, start.log_density, (start.frame, start.latent), count)
    frame, latent = last.built
    return Jumped(last.state.hyper, last.state.log_density, frame, latent, last.acceptance)
