"""The sparse sampler for a model with any terms. Its moves are those of ``tuned_sampler.py``, in other frames."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from cachetools import LRUCache, cached

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Draws, stream
from mbym_jax.sampling.moves.host_loop import HostLoop
from mbym_jax.sampling.moves.iteration import ChainState, MoveParameters
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.standard.interface import Curvature, MeanRegression
from mbym_jax.sampling.standard.terms_frame import TermsApproximation, TermsFactorisation
from mbym_jax.sampling.target.density import Position
from mbym_jax.sampling.target.terms_density import Expansion, TermsTarget
from mbym_jax.sampling.warmup import adaptation, schedule
from mbym_jax.sampling.warmup.expansion import expansion_of
from mbym_jax.sampling.warmup.jump_count import WARMUP_JUMPS, Distances, choose_jumps, recounted
from mbym_jax.sampling.warmup.root_choice import Roots, warn_if_stuck
from mbym_jax.sampling.warmup.surrogate_fit import with_surrogate
from mbym_jax.sampling.warmup.tails import widened
from mbym_jax.sampling.warmup.terms_laplace import TermsLaplace, marginal_cost
from mbym_jax.sampling.warmup.terms_mean import constant_mean, fit_mean
from mbym_jax.settings import SamplerSettings


class TermsTuning(NamedTuple):
    """What all chains share. It is frozen when warm-up ends.

    Attributes
    ----------
    in_lanes
        Whether frames have periods as lanes, and not one joint factor.
    hypers : (draw, hyperparameter)
        The draws that the moves were fitted to, newest first.
    """

    in_lanes: np.ndarray
    expansion: Expansion
    curvature: Curvature
    hypers: np.ndarray
    moves: MoveParameters


class TermsKernel:
    """Works from the terms' components and a family's log likelihood, and knows no structure by name.

    Each chain's lanes may take so many ``cores``.
    """

    state_types: tuple[type, ...] = (
        TermsTuning,
        Expansion,
        ChainState,
        Position,
        MoveParameters,
        MeanRegression,
        Proposal,
        Surrogate,
    )

    def __init__(self, target: TermsTarget, max_tree_depth: int, cores: int = 1) -> None:
        self.target, self.placement, self._most_steps = target, Placement(), 2**max_tree_depth - 1
        self.coordinates = self.target.coordinates
        self.roots, self._laplace = Roots(self.target, cores), TermsLaplace(self.target)
        self.program = cached(LRUCache(2), key=bool, condition=threading.Condition())(self._new_program)

    def _new_program(self, in_lanes: Any) -> Program:
        frames = TermsFactorisation(self.target, self.roots.lanes if in_lanes else self.roots.joint)
        return Program(frames, frames, self._most_steps)

    def describe(self, tuning: TermsTuning) -> dict[str, Any]:
        moves, factor = tuning.moves, "lanes" if tuning.in_lanes else "joint"
        refinements = int(moves.mean_regression.refinements)
        return {"tuning": {**moves.description, "move": "hmc", "factor": factor, "refinements": refinements}}

    def refresh_points(self, warmup: int) -> list[int]:
        return schedule.refresh_points(warmup)

    def start(self, observations: Observations, settings: SamplerSettings) -> tuple[TermsTuning, list[ChainState]]:
        return self._start(observations, settings, self.roots.prefers_lanes)

    def _start(
        self, observations: Observations, settings: SamplerSettings, in_lanes: bool
    ) -> tuple[TermsTuning, list[ChainState]]:
        rng, count = stream(settings.seed, "start"), len(self.coordinates.hyper)
        program = self.program(in_lanes)
        laplace = self._laplace.fit(program, observations)
        hypers = laplace.thetas(rng.standard_normal((40 + 6 * count, count)))[:, self.coordinates.fixed :]
        jumps = bool(count) * (settings.jumps or WARMUP_JUMPS)
        regression = constant_mean(self.target, laplace.mean)
        tuning = self._fitted(observations, in_lanes, laplace.expansion, hypers, regression, jumps, settings, 0)
        tuning = tuning._replace(moves=recounted(tuning.moves, None)) if settings.jumps is None else tuning

        approximation, states = self._approximation(observations, tuning), []
        untuned = program.untuned(tuning.moves.mean_regression)
        for _ in range(settings.chains):
            # Starts are wider than the posterior, as R-hat assumes.
            standard = StandardPosition.of(
                program.target, laplace.thetas(rng.uniform(-2, 2, count)), rng.standard_normal
            )
            start = program.evaluate(approximation, untuned, standard)
            if not np.isfinite(start.log_density):
                start = program.evaluate(approximation, untuned, standard._replace(theta=laplace.expansion.theta))
            states.append(ChainState(jax.device_get(start.position), np.array(0.5), np.array(1.0)))
        return tuning, states

    def refresh(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: TermsTuning,
        states: Sequence[ChainState],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[TermsTuning, list[ChainState]]:
        points = schedule.refresh_points(settings.warmup_length)
        first, last = iteration == min(points), iteration == max(points)
        in_lanes, jumps, regression = bool(tuning.in_lanes), int(tuning.moves.jumps), tuning.moves.mean_regression
        distances = Distances.of(history, self.coordinates.hyper, jumps)
        if in_lanes and not first and not last and self.roots.lanes_fail(distances, int(regression.refinements)):
            # Such chains may be far from the posterior, so nothing is learnt from them.
            return self._start(observations, settings, in_lanes=False)
        if in_lanes and last and not first:
            warn_if_stuck(distances)

        kept = slice(iteration // 2 if first else 0, None)
        drawn = np.concatenate([draws.theta[kept] for draws in history])
        hypers = adaptation.pooled(drawn[:, self.coordinates.fixed :], tuning.hypers)
        effects = [row for draws in history for row in draws.effect[kept]]
        expansion = expansion_of(drawn, lambda at: self.target.predictor(observations, drawn[at], effects[at]))
        if last and not first and jumps and settings.jumps is None:
            operations = self.program(in_lanes).operations
            jumps = choose_jumps(distances, self.target.size, operations, nuts=False, steered=tuning.moves.steered)
        new = self._fitted(observations, in_lanes, expansion, hypers, regression, jumps, settings, iteration)
        return new._replace(moves=recounted(new.moves, tuning.moves)) if settings.jumps is None else new, list(states)

    def _approximation(self, observations: Observations, tuning: TermsTuning) -> TermsApproximation:
        return self.program(tuning.in_lanes).target.approximate(observations, tuning.expansion, tuning.curvature)

    def _fitted(
        self,
        observations: Observations,
        in_lanes: bool,
        expansion: Expansion,
        hypers: np.ndarray,
        regression: MeanRegression,
        jumps: int,
        settings: SamplerSettings,
        iteration: int,
    ) -> TermsTuning:
        """The tuning for a posterior of which ``hypers`` ``(draw, hyperparameter)`` are a sample."""
        program, rng, fixed = self.program(in_lanes), stream(settings.seed, "tuning", iteration), self.coordinates.fixed
        approximation = program.target.approximate(observations, expansion)
        thetas = np.hstack([np.tile(expansion.theta[:fixed], (len(hypers), 1)), rng.permutation(hypers)])
        regression = fit_mean(program, approximation, regression, thetas)
        proposal, _ = Proposal.fit(np.zeros((len(hypers), fixed)), hypers)
        moves = MoveParameters(
            mean_regression=regression,
            proposal=proposal,
            fixed_scale=None,
            jumps=np.array(jumps),
            hamiltonian=np.array(True),
            target_accept=np.array(settings.target_accept),
            defensive_proposal=widened(proposal.defensive(hypers), marginal_cost(program, approximation, regression)),
        )
        moves = with_surrogate(program, approximation, moves, hypers, rng)
        return TermsTuning(np.array(in_lanes), expansion, jax.device_get(approximation.curvature), hypers, moves)

    def advance(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: TermsTuning,
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[ChainState], list[Draws]]:
        program, approximation = self.program(tuning.in_lanes), self._approximation(observations, tuning)
        rates = partial(schedule.learning_rates, settings.warmup_length)
        loop = HostLoop(program, approximation, jax.device_put(tuning.moves), settings, rates, tick)
        (state,), (chain,) = states, chains
        state, draws = loop.with_hamiltonian(state, chain, iterations)
        return [state], [draws]
