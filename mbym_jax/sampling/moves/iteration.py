"""One iteration of the sparse sampler: a Hamiltonian move in the standard coordinates, and then jumps."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.kernel import Record, Statistics
from mbym_jax.sampling.moves.hamiltonian import INTEGRATION_TIME, Jitter, Point, hamiltonian_move, jittered_steps
from mbym_jax.sampling.moves.jump import MOST_JUMPS, Jumped, JumpRandoms, jump
from mbym_jax.sampling.moves.mixture import Mixture
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.steering import CandidateRandoms, Steering
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.standard.sparse_frame import Frame, Frames, MeanRegression

JUMP_ACCEPTANCE = 0.25


class MoveParameters(NamedTuple):
    """What warm-up fits for the moves.

    Attributes
    ----------
    defensive_proposal
        The proposal of a few jumps.
    surrogate
        None unless the program can steer its jumps.
    """

    mean_regression: MeanRegression
    proposal: Proposal | Mixture
    defensive_proposal: Proposal | Mixture
    jumps: AnyArray
    target_accept: AnyArray
    surrogate: Surrogate | None = None

    @property
    def steered(self) -> bool:
        """Whether jumps follow the surrogate."""
        return self.surrogate is not None and bool(self.surrogate.active)


class ChainState(NamedTuple):
    """One chain's hyperparameters and standard coordinates, and the step sizes of its two moves."""

    hyper: AnyArray
    z: AnyArray
    step_size: AnyArray
    jump_step_size: AnyArray


class LearningRates(NamedTuple):
    """Each step size's ``rate``, in ``log size += rate (acceptance - target)``. They are 0 after warm-up."""

    step_size: AnyArray
    jump_step_size: AnyArray


class Inputs(NamedTuple):
    """The random numbers and the learning rates of iterations. The first axis is ``iteration``."""

    momentum: AnyArray
    jitter: Jitter
    exponential: AnyArray
    jumps: JumpRandoms
    learning_rates: LearningRates
    candidates: CandidateRandoms | None

    @classmethod
    def draw(cls, rng: np.random.Generator, iterations: int, size: int, hypers: int, steered: bool) -> "Inputs":
        """Draw them for so many standard coordinates and hyperparameters, with no adaptation."""
        return cls(
            momentum=rng.standard_normal((iterations, size)),
            jitter=Jitter._make(rng.random((len(Jitter._fields), iterations))),
            exponential=rng.standard_exponential(iterations),
            jumps=JumpRandoms.draw(rng, iterations, hypers),
            learning_rates=LearningRates(np.zeros(iterations), np.zeros(iterations)),
            candidates=CandidateRandoms.draw(rng, (iterations, MOST_JUMPS), hypers) if steered else None,
        )


class Iteration(NamedTuple):
    """It lives inside one traced function.

    Attributes
    ----------
    proposals
        The main and the defensive proposal, stacked.
    evaluating
        If true, nothing moves, and the frame is built where the chain stands.
    """

    frames: Frames
    parameters: MoveParameters
    proposals: Proposal | Mixture
    most_steps: int
    evaluating: AnyArray

    def __call__(self, state: ChainState, last: Jumped, inputs: Inputs) -> tuple[ChainState, Jumped, Record, Array]:
        """Return the next state, where its jumps ended, its draw, and the jumps' acceptance rate.

        ``last.frame`` is the frame at ``state``.
        """
        move = partial(self._move_latent, state, last.frame, inputs)
        z, log_density, statistics = jax.lax.cond(
            self.evaluating, lambda: (state.z, 0.0, np.zeros(len(Statistics._fields))), move
        )
        jumps = jnp.where(self.evaluating, 0, self.parameters.jumps)
        start = last._replace(hyper=state.hyper, log_density=log_density)
        end = jump(
            self.frames, self.proposals, start, z, jumps, state.jump_step_size, inputs.jumps, self._steering(inputs)
        )

        # The first step size is already good, and dual averaging's wide swings would cost long trajectories.
        rates, jump_acceptance = inputs.learning_rates, end.acceptance / jumps
        miss = Statistics.unpack(statistics).acceptance_rate - self.parameters.target_accept
        step_size = jnp.minimum(state.step_size * jnp.exp(rates.step_size * miss), 2 * INTEGRATION_TIME)
        miss = jnp.where(jumps > 0, jump_acceptance - JUMP_ACCEPTANCE, 0.0)
        jump_step_size = jnp.clip(state.jump_step_size * jnp.exp(rates.jump_step_size * miss), 0.02, 1)
        theta = jnp.concatenate([end.mapped.fixed, end.hyper])
        record = Record(theta, end.mapped.effect.astype(jnp.float32), statistics)
        return ChainState(end.hyper, z, step_size, jump_step_size), end, record, jump_acceptance

    def _steering(self, inputs: Inputs) -> Steering | None:
        surrogate = self.parameters.surrogate
        if surrogate is None or inputs.candidates is None:
            return None
        defensive = cast(Proposal, self.parameters.defensive_proposal)
        log_density = partial(surrogate.log_density, self.frames.target, defensive)
        return Steering(jnp.asarray(surrogate.active), log_density, inputs.candidates)

    def _move_latent(self, state: ChainState, frame: Frame, inputs: Inputs) -> tuple[Array, Array, Array]:
        """Return ``z`` after the Hamiltonian move, its log density, and the move's statistics."""

        def point_at(z: Array) -> Point:
            value, gradient = jax.value_and_grad(lambda z: self.frames.evaluate(frame, z)[0])(z)
            return Point(z, value, gradient + z)

        steps, size = jittered_steps(state.step_size, inputs.jitter, self.most_steps)
        start = Point(jnp.asarray(state.z), jnp.zeros(()), jnp.zeros_like(state.z))
        end, statistics = hamiltonian_move(point_at, start, False, inputs.momentum, steps, size, inputs.exponential)
        return end.position, end.log_density, statistics.pack()
