"""The sparse sampler for one effect: jumps in the hyperparameters, and between them a Hamiltonian move or NUTS."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from cachetools import LRUCache, cached

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.devices import Placement, Stepper
from mbym_jax.sampling.kernel import MOST_HYPERPARAMETERS, Draws, stream
from mbym_jax.sampling.moves.host_loop import HostLoop
from mbym_jax.sampling.moves.iteration import ChainState, MoveParameters
from mbym_jax.sampling.moves.nuts import Metric, transition
from mbym_jax.sampling.moves.preconditioner import Preconditioner
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.standard.cholesky_frame import SparseFactorisation
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.standard.interface import MeanRegression
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.density import Position, Target, is_large
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation
from mbym_jax.sampling.warmup import adaptation, factorisation, schedule
from mbym_jax.sampling.warmup.jump_count import WARMUP_JUMPS, Distances, choose_jumps, recounted
from mbym_jax.sampling.warmup.laplace import Laplace
from mbym_jax.sampling.warmup.nuts_metric import MetricEstimator
from mbym_jax.sampling.warmup.surrogate_fit import with_surrogate
from mbym_jax.settings import SamplerSettings

# Warm-up turns to NUTS if a jump renews less than this share of a hyperparameter's variance.
LEAST_DISTANCE = 0.015


class Tuning(NamedTuple):
    """What all chains share. It is frozen when warm-up ends.

    Attributes
    ----------
    beta, effect
        The Gaussian approximation's point of expansion.
    thetas : (draw, theta)
        The draws that the moves and the metric were fitted to, newest first.
    coupled
        Whether frames factorise all outcomes together.
    metric
        None unless NUTS runs.
    thinning_shift
        What the frames' factor is thinned for, or None if it is whole.
    basins
        None unless the search found several modes, which this sampler cannot cross.
    """

    beta: np.ndarray
    effect: np.ndarray
    thetas: np.ndarray
    coupled: np.ndarray
    moves: MoveParameters
    metric: Metric | None
    thinning_shift: np.ndarray | None = None
    basins: Basins | None = None


def _program_key(coupled: Any, thinning_shift: np.ndarray | None = None) -> tuple[bool, bytes | None]:
    return bool(coupled), None if thinning_shift is None else thinning_shift.tobytes()


class TunedKernel:
    """Works from the form ``Z = F A + V B`` and a family's log likelihood, and knows no model by name.

    Parameters
    ----------
    nuts
        Run NUTS between jumps, even where the Hamiltonian move would do.
    """

    state_types: tuple[type, ...] = (
        *(Tuning, ChainState, Position, MoveParameters, MeanRegression, Proposal, FixedScale, Metric, Preconditioner),
        Surrogate,
    )

    def __init__(
        self,
        model: Model,
        max_tree_depth: int,
        placement: Placement,
        nuts: bool = False,
        coordinates: Coordinates | None = None,
    ) -> None:
        self.target, self.placement, self._max_tree_depth = Target(model, coordinates), placement, max_tree_depth
        self.coordinates = self.target.coordinates
        self._nuts = nuts or placement != Placement() or len(self.coordinates.hyper) > MOST_HYPERPARAMETERS
        self._laplace, self._metric = Laplace(self.target), MetricEstimator(self.target)
        self._program = cached(LRUCache(4), key=_program_key, condition=threading.Condition())(self._new_program)

    def _new_program(self, coupled: Any, thinning_shift: np.ndarray | None = None) -> Program:
        factorised = SparseFactorisation.of(
            self.target.model, coupled, thinning_shift, is_large(self.target.model.shape)
        )
        return Program(self.target, factorised, most_steps=2**self._max_tree_depth - 1)

    @cached_property
    def stepper(self) -> Stepper:
        """NUTS, on the device."""
        step = partial(transition, self.target, self._max_tree_depth)
        return Stepper(lambda own, shared: step(*own, *shared), self.placement)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        move = "hmc" if tuning.metric is None else "nuts"
        factor = {"coupled": bool(tuning.coupled), "thinned": tuning.thinning_shift is not None}
        return {"tuning": {**tuning.moves.description, "move": move, **factor}}

    def refresh_points(self, warmup: int) -> list[int]:
        return schedule.refresh_points(warmup)

    def start(self, observations: Observations, settings: SamplerSettings) -> tuple[Tuning, list[ChainState]]:
        target, rng = self.target, stream(settings.seed, "start")
        for coupled in (False, True):
            program = self._program(coupled)
            laplace = self._laplace.fit(program, observations)
            approximation, thetas = target.approximate(observations, laplace.beta, laplace.effect), laplace.draws(rng)
            frames = [] if coupled else factorisation.typical_frames(program, approximation, thetas, laplace.field)
            if coupled or not factorisation.should_couple(program, approximation, frames):
                break
        shift = factorisation.thinning_shift(program, frames)
        program = self._program(coupled, shift)
        movable = bool(len(self.coordinates.hyper))
        jumps = movable * (WARMUP_JUMPS if settings.jumps is None else settings.jumps)
        nuts = self._nuts or (movable and not jumps)
        regression = adaptation.constant_mean(target, laplace.field)
        moves, metric = self._fitted(program, approximation, thetas, regression, jumps, nuts, settings, 0)
        moves = recounted(moves, None) if settings.jumps is None else moves

        states, untuned = [], program.untuned(moves.mean_regression)
        for _ in range(settings.chains):
            # Starts are wider than the posterior, as R-hat assumes.
            theta = laplace.mode + laplace.factor @ rng.uniform(-2, 2, len(laplace.mode))
            standard = StandardPosition.of(target, theta, rng.standard_normal)
            start = program.evaluate(approximation, untuned, standard)
            if not np.isfinite(start.log_density):
                start = program.evaluate(approximation, untuned, standard._replace(theta=laplace.mode))
            states.append(ChainState(jax.device_get(start.position), self._first_step_size(nuts), np.array(1.0)))
        tuning = Tuning(laplace.beta, laplace.effect, thetas, np.array(coupled), moves, metric, shift, laplace.basins)
        return tuning, states

    def refresh(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Tuning,
        states: Sequence[ChainState],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Tuning, list[ChainState]]:
        points = schedule.refresh_points(settings.warmup_length)
        first, last = iteration == min(points), iteration == max(points)
        kept = slice(iteration // 2 if first else 0, None)
        drawn = np.concatenate([draws.theta[kept] for draws in history])
        thetas = adaptation.pooled(drawn, tuning.thetas)
        beta = self.target.beta_of(drawn.mean(axis=0))
        effect = np.mean([draws.effect[kept].mean(axis=0, dtype=float) for draws in history], axis=0)
        approximation = self.target.approximate(observations, beta, effect)

        program = self._program(tuning.coupled, tuning.thinning_shift)
        jumps, nuts, states = int(tuning.moves.jumps), tuning.metric is not None, list(states)
        if jumps and settings.jumps is None and not first:
            distances = Distances.of(history, self.coordinates.hyper, jumps)
            if last:
                jumps = choose_jumps(distances, effect.size, program.operations, nuts, tuning.moves.steered)
            elif not nuts and distances.by_jumps.min() < LEAST_DISTANCE * jumps:
                nuts, states = True, [state._replace(step_size=self._first_step_size(True)) for state in states]
        regression = tuning.moves.mean_regression
        moves, metric = self._fitted(program, approximation, thetas, regression, jumps, nuts, settings, iteration)
        moves = recounted(moves, tuning.moves) if settings.jumps is None else moves
        return tuning._replace(beta=beta, effect=effect, thetas=thetas, moves=moves, metric=metric), states

    def _fitted(
        self,
        program: Program,
        approximation: GaussianApproximation,
        thetas: np.ndarray,
        regression: MeanRegression,
        jumps: int,
        nuts: bool,
        settings: SamplerSettings,
        iteration: int,
    ) -> tuple[MoveParameters, Metric | None]:
        """The moves, and any metric, for a posterior of which ``thetas`` ``(draw, theta)`` are a sample."""
        rng = stream(settings.seed, "tuning", iteration)
        sample = adaptation.sample_frames(program, thetas, approximation, regression, rng)
        regression = adaptation.fit_mean(self.target, sample)
        proposal, scale = adaptation.fit_proposal(self.target, thetas, sample)
        moves = MoveParameters(
            mean_regression=regression,
            proposal=proposal,
            fixed_scale=scale,
            jumps=np.array(jumps),
            hamiltonian=np.array(not nuts),
            target_accept=np.array(settings.target_accept),
            defensive_proposal=proposal.defensive(thetas[:, self.coordinates.fixed :]),
        )
        moves = with_surrogate(program, approximation, moves, thetas[:, self.coordinates.fixed :], rng)
        return moves, self._metric.fit(program, thetas, sample.positions, approximation, regression) if nuts else None

    def _first_step_size(self, nuts: bool) -> np.ndarray:
        return np.array(np.prod(self.target.model.shape) ** -0.25 if nuts else 0.5)

    def advance(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Tuning,
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[ChainState], list[Draws]]:
        approximation = self.target.approximate(observations, tuning.beta, tuning.effect)
        program = self._program(tuning.coupled, tuning.thinning_shift)
        rates = partial(schedule.learning_rates, settings.warmup_length)
        loop = HostLoop(program, approximation, jax.device_put(tuning.moves), settings, rates, tick)
        if tuning.metric is None:
            (state,), (chain,) = states, chains
            state, draws = loop.with_hamiltonian(state, chain, iterations)
            return [state], [draws]
        return loop.with_nuts(
            self.stepper.bound((tuning.metric, approximation), len(chains)), states, chains, iterations
        )
