"""The default sampler: jumps in the hyperparameters, and between them a Hamiltonian move or NUTS."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.devices import Placement, Stepper
from mbym_jax.sampling.frame import FixedScale, Guess
from mbym_jax.sampling.geometry import Surveyor
from mbym_jax.sampling.kernel import STATISTICS, Draws, Settings, joined, stream
from mbym_jax.sampling.pilot import Search
from mbym_jax.sampling.preconditioner import Preconditioner
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.sweep import ChainState, Chart, Noise, Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target
from mbym_jax.sampling.transition import Geometry, transition
from mbym_jax.sampling.tuning import Progress, choose_jumps, constant_guess, draw_standard, fit_guess, fit_proposal

# The shares of warm-up after which the tuning is refreshed. The rest settles the step size.
REFRESH_AT = (0.1, 0.3, 0.55, 0.85)
WARMUP_JUMPS = 4
# Jumps alone must move the hyperparameters if NUTS does not. They fail with more than this many, and warm-up
# turns to NUTS if a jump renews less than this share of a hyperparameter's variance.
MOST_HYPERPARAMETERS, LEAST_PROGRESS = 24, 0.015


class Tuning(NamedTuple):
    """What all chains share. It is frozen when warm-up ends.

    Attributes
    ----------
    beta, effect
        The pilot's expansion point.
    thetas : (draw, theta)
        The draws that the chart and the geometry were fitted to, newest first.
    geometry
        None unless NUTS runs.
    """

    beta: np.ndarray
    effect: np.ndarray
    thetas: np.ndarray
    chart: Chart
    geometry: Geometry | None


class TunedKernel:
    """Works from the form ``Z = F A + V B`` and a family's log likelihood, and knows no model by name.

    Parameters
    ----------
    nuts
        Run NUTS between jumps, even where the Hamiltonian move would do.
    """

    state_types: tuple[type, ...] = (
        *(Tuning, ChainState, Position, Chart, Guess, Proposal, FixedScale, Geometry, Preconditioner),
    )

    def __init__(self, model: Model, max_tree_depth: int, placement: Placement, nuts: bool = False) -> None:
        self.target, self.placement, self._max_tree_depth = Target(model), placement, max_tree_depth
        self.coordinates = self.target.coordinates
        self._nuts = nuts or placement != Placement() or len(self.coordinates.hyper) > MOST_HYPERPARAMETERS
        self._sweeper = Sweeper(self.target, 2**max_tree_depth - 1)
        self._search, self._surveyor = Search(self.target, self._sweeper), Surveyor(self.target, self._sweeper)

    @cached_property
    def stepper(self) -> Stepper:
        """NUTS, on the device."""
        step = partial(transition, self.target, self._max_tree_depth)
        return Stepper(lambda own, shared: step(*own, *shared), self.placement)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        return {"tuning": {"jumps": int(tuning.chart.jumps), "move": "hmc" if tuning.geometry is None else "nuts"}}

    def refresh_points(self, warmup: int) -> list[int]:
        return sorted({int(share * warmup) for share in REFRESH_AT if share * warmup >= 8})

    def _fitted(
        self, pilot: Pilot, thetas: np.ndarray, guess: Guess, jumps: int, nuts: bool, settings: Settings, at: int
    ) -> tuple[Chart, Geometry | None]:
        rng = stream(settings.seed, "tuning", at)
        guess, draws = fit_guess(self._sweeper, self.target, thetas, pilot, guess, rng)
        choices = map(np.array, (jumps, not nuts, settings.target_accept))
        chart = Chart(guess, *fit_proposal(self.target, thetas), *choices)
        return chart, self._surveyor.geometry(thetas, draws, pilot, guess) if nuts else None

    def _first_step_size(self, nuts: bool) -> np.ndarray:
        return np.array(np.prod(self.target.model.shape) ** -0.25 if nuts else 0.5)

    def start(self, observations: Observations, settings: Settings) -> tuple[Tuning, list[ChainState]]:
        target, rng = self.target, stream(settings.seed, "start")
        beta, effect, field, mode, root = self._search.run(observations)
        pilot = target.expand(observations, beta, effect)
        laplace = mode + rng.standard_normal((40 + 6 * len(mode), len(mode))) @ root.T
        movable = bool(len(self.coordinates.hyper))
        jumps = movable * (WARMUP_JUMPS if settings.jumps is None else settings.jumps)
        nuts = self._nuts or (movable and not jumps)
        chart, geometry = self._fitted(pilot, laplace, constant_guess(target, field), jumps, nuts, settings, 0)

        states, plain = [], self._sweeper.plain_chart(chart.guess)
        for _ in range(settings.chains):
            # Starts are wider than the posterior, as R-hat assumes.
            standard = draw_standard(target, mode + root @ rng.uniform(-2, 2, len(mode)), rng)
            probe = self._sweeper.probe(pilot, plain, standard)
            if not np.isfinite(probe.log_density):
                probe = self._sweeper.probe(pilot, plain, standard._replace(theta=mode))
            states.append(ChainState(jax.device_get(probe.position), self._first_step_size(nuts), np.array(1.0)))
        return Tuning(beta, effect, laplace, chart, geometry), states

    def refresh(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Tuning,
        states: Sequence[ChainState],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Tuning, list[ChainState]]:
        first, last = (self.refresh_points(settings.warmup)[at] == iteration for at in (0, -1))
        kept = slice(iteration // 2 if first else 0, None)
        drawn = np.concatenate([draws.theta[kept] for draws in history])
        # Earlier draws stay in, but the oldest, which are the pilot's, give way as warm-up's own grow in number.
        thetas = np.concatenate([drawn, tuning.thetas[: max(len(tuning.thetas) - len(drawn) // 4, 4 + drawn.shape[1])]])
        beta = np.asarray(self._search.beta(drawn.mean(axis=0)))
        effect = np.mean([draws.effect[kept].mean(axis=0, dtype=float) for draws in history], axis=0)
        pilot = self.target.expand(observations, beta, effect)

        jumps, nuts, states = int(tuning.chart.jumps), tuning.geometry is not None, list(states)
        if jumps and settings.jumps is None and not first:
            progress = self._progress(history, jumps)
            if last:
                jumps = choose_jumps(progress, effect.size, self._sweeper.operations, nuts)
            elif not nuts and progress.by_jumps.min() < LEAST_PROGRESS * jumps:
                nuts, states = True, [state._replace(step_size=self._first_step_size(True)) for state in states]
        fitted = self._fitted(pilot, thetas, tuning.chart.guess, jumps, nuts, settings, iteration)
        return Tuning(beta, effect, thetas, *fitted), states

    def _progress(self, history: Sequence[Draws], jumps: int) -> Progress:
        hyper = self.coordinates.hyper
        ends = np.stack([draws.theta[:, hyper] for draws in history])
        after_jumps = np.stack([draws.statistics.get("theta_after_jumps", draws.theta)[:, hyper] for draws in history])
        variance = 2 * ends.var(axis=(0, 1)) + 1e-300
        return Progress(
            np.square(ends - after_jumps).mean(axis=(0, 1)) / variance,
            np.square(after_jumps[:, 1:] - ends[:, :-1]).mean(axis=(0, 1)) / variance,
            jumps,
            float(np.mean([draws.statistics["n_steps"] for draws in history])),
        )

    def advance(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Tuning,
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[ChainState], list[Draws]]:
        pilot, chart = self.target.expand(observations, tuning.beta, tuning.effect), jax.device_put(tuning.chart)
        if tuning.geometry is not None:
            return self._with_nuts(pilot, chart, tuning.geometry, settings, list(states), chains, iterations, tick)
        (state,), (chain,), frame, pieces, block = states, chains, None, [], self._sweeper.block
        for first in range(iterations.start - iterations.start % block, iterations.stop, block):
            span = range(max(iterations.start - first, 0), min(iterations.stop - first, block))
            noise = self._noise(settings, chain, first)
            state, frame, (theta, effect, table) = self._sweeper.run(pilot, chart, state, frame, noise, span)
            pieces.append(Draws(theta, effect, dict(zip((*STATISTICS, "jump_acceptance_rate"), table.T, strict=True))))
            tick(len(span))
        return [jax.device_get(state)], [joined(pieces)]

    def _noise(self, settings: Settings, chain: int, first: int) -> Noise:
        """For the block that begins at the iteration ``first``."""
        noise = self._sweeper.noise(stream(settings.seed, "chain", chain, first))
        if first >= settings.warmup:
            return noise
        iterations, points = first + np.arange(self._sweeper.block), np.array([0, *self.refresh_points(settings.warmup)])
        since = iterations - points[np.searchsorted(points, iterations, "right") - 1]
        gains = np.column_stack([(since + 1) ** -0.6, np.full(len(since), 0.1)])
        return noise._replace(gains=gains * (iterations < settings.warmup)[:, None])

    def _with_nuts(
        self,
        pilot: Pilot,
        chart: Chart,
        geometry: Geometry,
        settings: Settings,
        states: list[ChainState],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[ChainState], list[Draws]]:
        """Each iteration jumps on the host, and then makes one transition on the device."""
        step, noises, pieces = self.stepper.bound((geometry, pilot), len(chains)), [], []
        for iteration in iterations:
            row = iteration % self._sweeper.block
            if not noises or not row:
                noises = [self._noise(settings, chain, iteration - row) for chain in chains]
            jumped = [
                self._sweeper.run(pilot, chart, state, None, noise, range(row, row + 1))
                for state, noise in zip(states, noises, strict=True)
            ]
            keys = [stream(settings.seed, "nuts", at, iteration).integers(2**32, size=2, dtype=np.uint32) for at in chains]
            results = step([(key, own.position, own.step_size) for key, (own, *_) in zip(keys, jumped, strict=True)])
            states, draws = [], []
            for (state, _, record), (position, effect, table), noise in zip(jumped, results, noises, strict=True):
                position, table = jax.tree.map(lambda part: part.astype(float), (position, table))
                statistics = dict(zip(STATISTICS, table[:, None], strict=True))
                miss = np.nan_to_num(statistics["acceptance_rate"][0]) - settings.target_accept
                step_size = np.asarray(np.asarray(state.step_size) * np.exp(noise.gains[row, 0] * miss))
                states.append(ChainState(position, step_size, np.asarray(state.stride)))
                statistics["jump_acceptance_rate"] = record.statistics[:, -1]
                if iteration < settings.warmup:
                    statistics["theta_after_jumps"] = record.theta
                draws.append(Draws(position.theta[None], effect[None], statistics))
            pieces.append(draws)
            tick(1)
        return states, [joined(own) for own in zip(*pieces, strict=True)]
