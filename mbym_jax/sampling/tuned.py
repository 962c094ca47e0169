"""The default sampler: jumps in the hyperparameters, and between them a Hamiltonian move or NUTS."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from cachetools import LRUCache, cached

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.devices import Placement, Stepper
from mbym_jax.sampling.factoring import excess_to_thin_for, should_couple, typical_frames
from mbym_jax.sampling.frame import FixedScale, Guess
from mbym_jax.sampling.geometry import Surveyor
from mbym_jax.sampling.kernel import Draws, Settings, stream
from mbym_jax.sampling.pilot import Search
from mbym_jax.sampling.preconditioner import Preconditioner
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.sweep import ChainState, Chart, Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target
from mbym_jax.sampling.transition import Geometry, transition
from mbym_jax.sampling.tuning import (
    Progress,
    choose_jumps,
    constant_guess,
    draw_standard,
    fit_guess,
    fit_proposal,
    pooled,
    survey,
)
from mbym_jax.sampling.walk import Walk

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
    coupled
        Whether frames factorise all outcomes together.
    geometry
        None unless NUTS runs.
    excess
        What the frames' factor is thinned for, or None if it is whole.
    """

    beta: np.ndarray
    effect: np.ndarray
    thetas: np.ndarray
    coupled: np.ndarray
    chart: Chart
    geometry: Geometry | None
    excess: np.ndarray | None = None


def _factoring_key(coupled: Any, excess: np.ndarray | None = None) -> tuple[bool, bytes | None]:
    return bool(coupled), None if excess is None else excess.tobytes()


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
        self._search, self._surveyor = Search(self.target), Surveyor(self.target)
        build = partial(Sweeper, self.target, 2**max_tree_depth - 1)
        self._sweeper = cached(LRUCache(4), key=_factoring_key, condition=threading.Condition())(build)

    @cached_property
    def stepper(self) -> Stepper:
        """NUTS, on the device."""
        step = partial(transition, self.target, self._max_tree_depth)
        return Stepper(lambda own, shared: step(*own, *shared), self.placement)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        move = "hmc" if tuning.geometry is None else "nuts"
        factoring = {"coupled": bool(tuning.coupled), "thinned": tuning.excess is not None}
        return {"tuning": {"jumps": int(tuning.chart.jumps), "move": move, **factoring}}

    def refresh_points(self, warmup: int) -> list[int]:
        return sorted({int(share * warmup) for share in REFRESH_AT if share * warmup >= 8})

    def _fitted(
        self,
        sweeper: Sweeper,
        pilot: Pilot,
        thetas: np.ndarray,
        guess: Guess,
        jumps: int,
        nuts: bool,
        settings: Settings,
        at: int,
    ) -> tuple[Chart, Geometry | None]:
        visited = survey(sweeper, thetas, pilot, guess, stream(settings.seed, "tuning", at))
        guess = fit_guess(self.target, visited)
        proposal, scale = fit_proposal(self.target, thetas, visited)
        spare = proposal.spare(thetas[:, self.coordinates.fixed :])
        choices = np.array(jumps), np.array(not nuts), np.array(settings.target_accept)
        chart = Chart(guess, proposal, scale, *choices, spare)
        return chart, self._surveyor.geometry(sweeper, thetas, visited.positions, pilot, guess) if nuts else None

    def _first_step_size(self, nuts: bool) -> np.ndarray:
        return np.array(np.prod(self.target.model.shape) ** -0.25 if nuts else 0.5)

    def start(self, observations: Observations, settings: Settings) -> tuple[Tuning, list[ChainState]]:
        target, rng = self.target, stream(settings.seed, "start")
        for coupled in (False, True):
            sweeper = self._sweeper(coupled)
            beta, effect, field, mode, root = self._search.run(sweeper, observations)
            pilot = target.expand(observations, beta, effect)
            laplace = mode + rng.standard_normal((40 + 6 * len(mode), len(mode))) @ root.T
            frames = [] if coupled else typical_frames(sweeper, pilot, laplace, field)
            if coupled or not should_couple(sweeper, pilot, frames):
                break
        excess = excess_to_thin_for(sweeper, frames)
        sweeper = self._sweeper(coupled, excess)
        movable = bool(len(self.coordinates.hyper))
        jumps = movable * (WARMUP_JUMPS if settings.jumps is None else settings.jumps)
        nuts = self._nuts or (movable and not jumps)
        chart, geometry = self._fitted(sweeper, pilot, laplace, constant_guess(target, field), jumps, nuts, settings, 0)

        states, plain = [], sweeper.plain_chart(chart.guess)
        for _ in range(settings.chains):
            # Starts are wider than the posterior, as R-hat assumes.
            standard = draw_standard(target, mode + root @ rng.uniform(-2, 2, len(mode)), rng)
            probe = sweeper.probe(pilot, plain, standard)
            if not np.isfinite(probe.log_density):
                probe = sweeper.probe(pilot, plain, standard._replace(theta=mode))
            states.append(ChainState(jax.device_get(probe.position), self._first_step_size(nuts), np.array(1.0)))
        return Tuning(beta, effect, laplace, np.array(coupled), chart, geometry, excess), states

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
        thetas = pooled(drawn, tuning.thetas)
        beta = np.asarray(self._search.beta(drawn.mean(axis=0)))
        effect = np.mean([draws.effect[kept].mean(axis=0, dtype=float) for draws in history], axis=0)
        pilot = self.target.expand(observations, beta, effect)

        sweeper = self._sweeper(tuning.coupled, tuning.excess)
        jumps, nuts, states = int(tuning.chart.jumps), tuning.geometry is not None, list(states)
        if jumps and settings.jumps is None and not first:
            progress = self._progress(history, jumps)
            if last:
                jumps = choose_jumps(progress, effect.size, sweeper.operations, nuts)
            elif not nuts and progress.by_jumps.min() < LEAST_PROGRESS * jumps:
                nuts, states = True, [state._replace(step_size=self._first_step_size(True)) for state in states]
        fitted = self._fitted(sweeper, pilot, thetas, tuning.chart.guess, jumps, nuts, settings, iteration)
        return Tuning(beta, effect, thetas, tuning.coupled, *fitted, tuning.excess), states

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
        pilot = self.target.expand(observations, tuning.beta, tuning.effect)
        walk = Walk(
            self._sweeper(tuning.coupled, tuning.excess),
            pilot,
            jax.device_put(tuning.chart),
            settings,
            self.refresh_points(settings.warmup),
            tick,
        )
        if tuning.geometry is None:
            state, draws = walk.in_frames(states[0], chains[0], iterations)
            return [state], [draws]
        return walk.with_nuts(self.stepper.bound((tuning.geometry, pilot), len(chains)), states, chains, iterations)
