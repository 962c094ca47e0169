"""One iteration of the sparse sampler: a Gibbs step for any levels, a Hamiltonian move, and then jumps."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.kernel import Record, Statistics
from mbym_jax.sampling.moves.hamiltonian import hamiltonian_move
from mbym_jax.sampling.moves.jump import MOST_JUMPS, Jumped, JumpRandoms, jump
from mbym_jax.sampling.moves.level_gibbs import redraw_levels
from mbym_jax.sampling.moves.mixture import Mixture
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.steering import CandidateRandoms, Steering
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.moves.trajectory import INTEGRATION_TIME, LearningRates, Uniforms, jittered_steps
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.standard.interface import FieldFrame, Frame, MeanRegression, Posterior, Standard, Standardiser
from mbym_jax.sampling.target.density import Position, Target

JUMP_ACCEPTANCE = 0.25


class MoveParameters(NamedTuple):
    """What warm-up fits for the moves.

    Attributes
    ----------
    hamiltonian
        False if NUTS takes the Hamiltonian move's place.
    defensive_proposal
        The proposal of a few jumps. If None, they use ``proposal`` too.
    surrogate
        None unless the program can steer its jumps.
    """

    mean_regression: MeanRegression
    proposal: Proposal | Mixture
    fixed_scale: FixedScale | None
    jumps: AnyArray
    hamiltonian: AnyArray
    target_accept: AnyArray
    defensive_proposal: Proposal | Mixture | None = None
    surrogate: Surrogate | None = None

    @property
    def steered(self) -> bool:
        """Whether jumps follow the surrogate."""
        return self.surrogate is not None and bool(self.surrogate.active)

    @property
    def description(self) -> dict[str, Any]:
        """Of the jumps, for ``run.json``."""
        return {"jumps": int(self.jumps)} | ({} if self.surrogate is None else {"steered": self.steered})


class ChainState(NamedTuple):
    """One chain's position, and the step sizes of its Hamiltonian move or NUTS, and of its jumps."""

    position: Position
    step_size: AnyArray
    jump_step_size: AnyArray


class Inputs(NamedTuple):
    """The random numbers and the learning rates of iterations. The first axis is ``iteration``."""

    momentum: Standard
    auxiliary: AnyArray
    levels: AnyArray
    uniforms: Uniforms
    jumps: JumpRandoms
    learning_rates: LearningRates
    candidates: CandidateRandoms | None

    @classmethod
    def draw(cls, target: Posterior, rng: np.random.Generator, iterations: int, steered: bool) -> "Inputs":
        """With no adaptation. Jumps that may be ``steered`` need candidates."""
        sizes, hyperparameters = target.sizes, len(target.coordinates.hyper)

        def normal(*shape: int) -> np.ndarray:
            return rng.standard_normal((iterations, *shape))

        residual = None if sizes.residual is None else normal(*sizes.residual)
        return cls(
            momentum=Standard(normal(sizes.fixed), normal(*sizes.field), residual),
            auxiliary=normal(*sizes.auxiliary),
            levels=normal(sizes.levels),
            uniforms=Uniforms._make(rng.random((iterations, len(Uniforms._fields))).T.copy()),
            jumps=JumpRandoms.draw(rng, iterations, hyperparameters),
            learning_rates=LearningRates(np.zeros(iterations), np.zeros(iterations)),
            candidates=CandidateRandoms.draw(rng, (iterations, MOST_JUMPS), hyperparameters) if steered else None,
        )


class Iteration(NamedTuple):
    """It lives inside one traced function.

    Attributes
    ----------
    proposals
        The main and the defensive proposal, stacked.
    evaluating
        If true, nothing moves. The position's field and residual are then standard coordinates, to be mapped.
    """

    target: Posterior
    standardiser: Standardiser
    parameters: MoveParameters
    proposals: Proposal | Mixture
    most_steps: int
    evaluating: Array

    def __call__(self, state: ChainState, last: Jumped, inputs: Inputs) -> tuple[ChainState, Jumped, Record, Array]:
        """The next state, where its jumps ended, its draw, and the jumps' acceptance rate.

        ``last.frame`` is the frame at ``state``.
        """
        position, parameters, fixed = state.position, self.parameters, self.target.coordinates.fixed

        def stay() -> tuple[Standard, Any, Any]:
            point = Standard(np.zeros(self.target.sizes.fixed), position.field, position.residual)
            return point, 0.0, np.zeros(len(Statistics._fields))

        move = partial(self._move_latent, state, last.frame, inputs)
        point, log_density, statistics = jax.lax.cond(self.evaluating, stay, move)
        jumps = jnp.where(self.evaluating, 0, parameters.jumps)
        start = last._replace(hyper=position.theta[fixed:], log_density=log_density)
        steps = jumps, state.jump_step_size, inputs.jumps
        end = jump(self.standardiser, self.proposals, start, point, *steps, self._steering(inputs))
        # Where the frame fails, so does its map, and the chain stays as it was.
        moved = Position(jnp.concatenate([end.latent.fixed, end.hyper]), end.latent.field, point.residual)
        sound = jnp.isfinite(end.frame.log_constant)
        position = jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, position)

        # The first step size is already good, and dual averaging's wide swings would cost long trajectories.
        rates, jump_acceptance = inputs.learning_rates, end.acceptance / jumps
        miss = (Statistics.unpack(statistics).acceptance_rate - parameters.target_accept) * parameters.hamiltonian
        step_size = jnp.minimum(state.step_size * jnp.exp(rates.step_size * miss), 2 * INTEGRATION_TIME)
        miss = jnp.where(jumps > 0, jump_acceptance - JUMP_ACCEPTANCE, 0.0)
        jump_step_size = jnp.clip(state.jump_step_size * jnp.exp(rates.jump_step_size * miss), 0.02, 1)
        record = Record(position.theta, end.latent.effect.astype(jnp.float32), statistics)
        return ChainState(position, step_size, jump_step_size), end, record, jump_acceptance

    def _steering(self, inputs: Inputs) -> Steering | None:
        surrogate = self.parameters.surrogate
        if surrogate is None or inputs.candidates is None:
            return None
        defensive = cast(Proposal, self.parameters.defensive_proposal or self.parameters.proposal)
        return Steering(
            jnp.asarray(surrogate.active), partial(surrogate.log_density, self.target, defensive), inputs.candidates
        )

    def _move_latent(self, state: ChainState, frame: Frame, inputs: Inputs) -> tuple[Standard, Array, Array]:
        """``z`` after the Gibbs step and the Hamiltonian move, its log density, and the move's statistics."""
        standardiser, position = self.standardiser, state.position
        if isinstance(self.target, Target):
            position = redraw_levels(self.target, cast(FieldFrame, frame).form, position, inputs.levels)
        steps, size = jittered_steps(state.step_size, inputs.uniforms, self.most_steps)
        frame = standardiser.for_trajectory(frame)

        def log_density(point: Standard) -> Array:
            value, _ = standardiser.evaluate(frame, point)
            return value

        start, steps = standardiser.to_standard(frame, position, inputs.auxiliary), steps * self.parameters.hamiltonian
        point, value, statistics = hamiltonian_move(
            log_density, start, inputs.momentum, steps, size, inputs.uniforms.acceptance
        )
        return point, value, statistics.pack()
