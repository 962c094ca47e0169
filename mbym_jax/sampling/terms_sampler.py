"""The sparse sampler for a model with any terms. Its moves are those of ``tuned_sampler.py``, in other frames.

It also samples every posterior that has several modes. Each mode is tuned on the draws in its own basin. A frame then
takes the Gaussian approximation of the basin that it lies in, and jumps propose from a mixture, so that they can cross.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from cachetools import LRUCache, cached

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Draws, stream
from mbym_jax.sampling.moves.host_loop import HostLoop
from mbym_jax.sampling.moves.iteration import ChainState, MoveParameters
from mbym_jax.sampling.moves.mixture import Mixture
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.surrogate import Surrogate
from mbym_jax.sampling.standard.interface import Curvature, MeanRegression
from mbym_jax.sampling.standard.terms_frame import TermsApproximation, TermsFactorisation
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.density import Position
from mbym_jax.sampling.target.terms_density import Expansion, TermsTarget
from mbym_jax.sampling.warmup import adaptation, schedule
from mbym_jax.sampling.warmup.expansion import expansion_of
from mbym_jax.sampling.warmup.jump_count import WARMUP_JUMPS, Distances, choose_jumps, recounted
from mbym_jax.sampling.warmup.root_choice import Roots, warn_if_stuck
from mbym_jax.sampling.warmup.surrogate_fit import with_surrogate
from mbym_jax.sampling.warmup.tails import widened
from mbym_jax.sampling.warmup.terms_laplace import TermsLaplace, TermsLaplaceFit, marginal_cost
from mbym_jax.sampling.warmup.terms_mean import constant_mean, fit_mean
from mbym_jax.settings import SamplerSettings

# Chains start in the modes that have at least this weight. Jumps reach the others.
STARTING_WEIGHT = 1e-3
# A mode keeps its tuning through a stretch of warm-up that has fewer draws in its basin.
FEWEST_DRAWS = 20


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


class ModalTuning(NamedTuple):
    """For several basins: each one's tuning, and the ``weights`` ``(basin,)`` with which jumps are sent to them."""

    parts: list[TermsTuning]
    basins: Basins
    weights: np.ndarray

    @classmethod
    def of(cls, parts: list[TermsTuning], basins: Basins, shares: np.ndarray) -> "ModalTuning":
        """A light mode is tried more often than its share, so that a chain soon finds it and soon leaves it."""
        return cls(parts, basins, np.sqrt(shares))

    @property
    def moves(self) -> MoveParameters:
        """The parts' own, joined."""
        each = [part.moves for part in self.parts]
        main = cast(list[Proposal], [moves.proposal for moves in each])
        defensive = cast(list[Proposal], [moves.defensive_proposal for moves in each])
        return each[0]._replace(
            mean_regression=jax.tree.map(lambda *arrays: np.stack(arrays), *(moves.mean_regression for moves in each)),
            proposal=Mixture.of(main, self.weights),
            defensive_proposal=Mixture.of(defensive, self.weights),
        )


class _Sample(NamedTuple):
    """What is known of one mode: its expansion, draws ``(draw, hyperparameter)``, and the last regression."""

    expansion: Expansion
    hypers: np.ndarray
    regression: MeanRegression


def _first_part(tuning: TermsTuning | ModalTuning) -> TermsTuning:
    return tuning.parts[0] if isinstance(tuning, ModalTuning) else tuning


class TermsKernel:
    """Works from the terms' components and a family's log likelihood, and knows no structure by name.

    Each chain's lanes may take so many ``cores``.
    """

    state_types: tuple[type, ...] = (
        TermsTuning,
        ModalTuning,
        Basins,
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

    def describe(self, tuning: TermsTuning | ModalTuning) -> dict[str, Any]:
        first = _first_part(tuning)
        factor, refinements = "lanes" if first.in_lanes else "joint", int(first.moves.mean_regression.refinements)
        # Programs may read these of any tuned fit with one effect.
        one_effect = {"coupled": True, "thinned": False} if self.target.model.one_effect else {}
        chosen = {**first.moves.description, "move": "hmc", "factor": factor, "refinements": refinements}
        return {"tuning": chosen | one_effect}

    def refresh_points(self, warmup: int) -> list[int]:
        return schedule.refresh_points(warmup)

    def start(
        self, observations: Observations, settings: SamplerSettings, hints: Basins | None = None
    ) -> tuple[TermsTuning | ModalTuning, list[ChainState]]:
        """``hints`` are the modes that another sampler's search found."""
        return self._start(observations, settings, self.roots.prefers_lanes, hints)

    def _start(
        self, observations: Observations, settings: SamplerSettings, in_lanes: bool, hints: Basins | None
    ) -> tuple[TermsTuning | ModalTuning, list[ChainState]]:
        rng, count = stream(settings.seed, "start"), len(self.coordinates.hyper)
        laplaces, basins = self._laplace.fit(self.program(in_lanes), observations, hints)
        jumps, parts = bool(count) * (settings.jumps or WARMUP_JUMPS), []
        for laplace in laplaces:
            hypers = laplace.thetas(rng.standard_normal((40 + 6 * count, count)))[:, self.coordinates.fixed :]
            sample = _Sample(laplace.expansion, hypers, constant_mean(self.target, laplace.mean))
            parts.append(self._fitted(observations, in_lanes, sample, jumps, settings, 0, steer=basins is None))

        heavy = [0] if basins is None else np.flatnonzero(np.array(basins.mode_weights) >= STARTING_WEIGHT)
        starts = np.resize(heavy, settings.chains)
        states = [self._first_state(observations, parts[mode], laplaces[mode], rng) for mode in starts]
        if basins is not None:
            return ModalTuning.of(parts, basins, np.asarray(basins.weights)), states
        (tuning,) = parts
        return tuning if settings.jumps else tuning._replace(moves=recounted(tuning.moves, None)), states

    def _first_state(
        self, observations: Observations, tuning: TermsTuning, laplace: TermsLaplaceFit, rng: np.random.Generator
    ) -> ChainState:
        """Starts are wider than the mode, as R-hat assumes."""
        program, approximation = self.program(tuning.in_lanes), self._approximation(observations, tuning)
        theta, untuned = laplace.thetas(rng.uniform(-2, 2, len(laplace.factor))), tuning.moves.mean_regression
        evaluate = partial(program.evaluate, approximation, program.untuned(untuned))
        standard = StandardPosition.of(program.target, theta, rng.standard_normal)
        if not np.isfinite((start := evaluate(standard)).log_density):
            start = evaluate(standard._replace(theta=laplace.expansion.theta))
        return ChainState(jax.device_get(start.position), np.array(0.5), np.array(1.0))

    def refresh(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: TermsTuning | ModalTuning,
        states: Sequence[ChainState],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[TermsTuning | ModalTuning, list[ChainState]]:
        points, moves = schedule.refresh_points(settings.warmup_length), _first_part(tuning).moves
        first, last = iteration == min(points), iteration == max(points)
        in_lanes, jumps = bool(_first_part(tuning).in_lanes), int(moves.jumps)
        basins = tuning.basins if isinstance(tuning, ModalTuning) else None
        distances, refinements = Distances.of(history, self.coordinates.hyper, jumps), moves.mean_regression.refinements
        if in_lanes and not first and not last and self.roots.lanes_fail(distances, int(refinements)):
            # Such chains may be far from the posterior, so nothing is learnt from them.
            return self._start(observations, settings, False, basins)
        if in_lanes and last and not first and basins is None:
            warn_if_stuck(distances)
        if last and not first and jumps and not settings.jumps:
            operations = self.program(in_lanes).operations
            jumps = choose_jumps(distances, self.target.size, operations, nuts=False, steered=moves.steered)
            jumps = jumps if basins is None else max(jumps, WARMUP_JUMPS)

        kept = slice(iteration // 2 if first else 0, None)
        drawn = np.concatenate([draws.theta[kept] for draws in history])
        effects = [row for draws in history for row in draws.effect[kept]]

        def refitted(part: TermsTuning, chosen: np.ndarray) -> TermsTuning:
            thetas = drawn[chosen]
            hypers = adaptation.pooled(thetas[:, self.coordinates.fixed :], part.hypers)
            expansion = expansion_of(
                thetas, lambda at: self.target.predictor(observations, thetas[at], effects[chosen[at]])
            )
            sample = _Sample(expansion, hypers, part.moves.mean_regression)
            return self._fitted(observations, in_lanes, sample, jumps, settings, iteration, steer=basins is None)

        if isinstance(tuning, TermsTuning):
            new = refitted(tuning, np.arange(len(drawn)))
            return new if settings.jumps else new._replace(moves=recounted(new.moves, moves)), list(states)

        labels, parts = tuning.basins.of(drawn[:, self.coordinates.fixed :], np), []
        for basin, part in enumerate(tuning.parts):
            chosen = np.flatnonzero(labels == basin)
            part = refitted(part, chosen) if len(chosen) >= FEWEST_DRAWS else part
            parts.append(part._replace(moves=part.moves._replace(jumps=np.array(jumps))))
        shares = np.bincount(labels, minlength=len(parts)) / len(labels)
        # Some of Laplace's weight stays, so that a mode which warm-up missed is still tried.
        return ModalTuning.of(parts, tuning.basins, 0.8 * shares + 0.2 * tuning.basins.weights), list(states)

    def _approximation(self, observations: Observations, tuning: TermsTuning | ModalTuning) -> TermsApproximation:
        if isinstance(tuning, ModalTuning):
            parts = [self._approximation(observations, part) for part in tuning.parts]
            return TermsApproximation.of_modes(parts, tuning.basins)
        return self.program(tuning.in_lanes).target.approximate(observations, tuning.expansion, tuning.curvature)

    def _fitted(
        self,
        observations: Observations,
        in_lanes: bool,
        sample: _Sample,
        jumps: int,
        settings: SamplerSettings,
        iteration: int,
        steer: bool,
    ) -> TermsTuning:
        """The tuning for one mode. No surrogate is fitted unless jumps may ``steer``."""
        program, rng, fixed = self.program(in_lanes), stream(settings.seed, "tuning", iteration), self.coordinates.fixed
        expansion, hypers, regression = sample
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
        if steer:
            moves = with_surrogate(program, approximation, moves, hypers, rng)
        return TermsTuning(np.array(in_lanes), expansion, jax.device_get(approximation.curvature), hypers, moves)

    def advance(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: TermsTuning | ModalTuning,
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[ChainState], list[Draws]]:
        """Chains that another sampler would have advanced together take turns."""
        program, approximation = self.program(_first_part(tuning).in_lanes), self._approximation(observations, tuning)
        rates = partial(schedule.learning_rates, settings.warmup_length)
        loop = HostLoop(program, approximation, jax.device_put(tuning.moves), settings, rates, lambda _: tick(0))
        loops = [loop] * (len(chains) - 1) + [loop._replace(tick=tick)]
        ends = [
            loop.with_hamiltonian(state, chain, iterations)
            for loop, state, chain in zip(loops, states, chains, strict=True)
        ]
        return [state for state, _ in ends], [draws for _, draws in ends]
