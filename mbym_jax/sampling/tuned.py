"""The default sampler: jumps in the hyperparameters, then NUTS on everything."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.conditional import Approximation, Conditional, Decoupled, draw_field
from mbym_jax.sampling.jump import Jumper
from mbym_jax.sampling.kernel import STATISTICS, Draws, Settings, stream
from mbym_jax.sampling.pilot import Search
from mbym_jax.sampling.preconditioner import Preconditioner
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.target import Pilot, Position, Target
from mbym_jax.sampling.transition import Geometry, transition
from mbym_jax.sampling.tuning import Progress, Tuner, choose_jumps, fit_proposal

# The shares of warm-up after which the tuning is refreshed. The rest settles the step size.
REFRESH_AT = (0.1, 0.3, 0.75)
WARMUP_JUMPS = 2
JUMP_ACCEPTANCE = 0.25
# In outcomes squared times areas.
DECOUPLE_FROM = 4000


class Tuning(NamedTuple):
    """What all chains share. It is frozen when warm-up ends.

    Attributes
    ----------
    beta, effect
        The pilot's expansion point.
    thetas : (draw, theta)
        The draws that the geometry and the proposal were fitted to, newest first.
    decoupled
        Whether jumps factorise the outcomes apart.
    """

    beta: np.ndarray
    effect: np.ndarray
    thetas: np.ndarray
    geometry: Geometry
    proposal: Proposal | None
    jumps: np.ndarray
    decoupled: np.ndarray


class ChainState(NamedTuple):
    """One chain's position, its step size, and the stride of its jumps."""

    position: Position
    step_size: np.ndarray
    stride: np.ndarray


class TunedKernel:
    """Works from the form ``Z = F A + V B`` and a family's log likelihood, and knows no model by name."""

    state_types: tuple[type, ...] = (Tuning, ChainState, Position, Geometry, Preconditioner, Proposal)

    def __init__(self, model: Model, max_tree_depth: int) -> None:
        self.target = Target(model)
        self.coordinates = self.target.coordinates
        self._search, self._tuner = Search(self.target), Tuner(self.target)
        self._transition = jax.jit(partial(transition, self.target, max_tree_depth))
        self._scratch = threading.local()

    def _conditional(self, observations: Observations, decoupled: bool) -> Approximation:
        """This thread's factorisation."""
        kind = Decoupled if decoupled else Conditional
        if not hasattr(self._scratch, kind.__name__):
            theta = self.coordinates.start + np.cos(np.arange(1, self.coordinates.size + 1) ** 2) / 10
            pilot = self.target.expand(observations, self._search.beta(theta), np.zeros(self.target.model.shape))
            typical = jax.device_get(self.target.field_gaussian(theta, pilot))
            setattr(self._scratch, kind.__name__, kind(self.target.model.field, typical))
        return getattr(self._scratch, kind.__name__)

    def _decouples_well(
        self, conditional: Decoupled, thetas: np.ndarray, pilot: Pilot, rng: np.random.Generator
    ) -> bool:
        standard, mismatches = rng.standard_normal(conditional.mean.size), []
        for theta in thetas[:16]:
            conditional.update(self.target.field_gaussian(theta, pilot))
            mismatches.append(conditional.mismatch(standard))
        return bool(np.std(mismatches) < 1.5)

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        degree = int(tuning.geometry.preconditioner.degree)
        return {"tuning": {"jumps": int(tuning.jumps), "decoupled": bool(tuning.decoupled), "degree": degree}}

    def refresh_points(self, warmup: int) -> list[int]:
        return sorted({int(share * warmup) for share in REFRESH_AT if share * warmup >= 8})

    def start(self, observations: Observations, settings: Settings) -> tuple[Tuning, list[ChainState]]:
        target, (outcomes, areas) = self.target, self.target.model.shape
        conditional = self._conditional(observations, outcomes > 1 and outcomes**2 * areas >= DECOUPLE_FROM)
        rng = stream(settings.seed, "start")
        beta, effect, mode, root = self._search.run(observations, conditional)
        pilot = target.expand(observations, beta, effect)
        laplace = mode + rng.standard_normal((40 + 6 * len(mode), len(mode))) @ root.T
        decoupled = isinstance(conditional, Decoupled) and self._decouples_well(conditional, laplace, pilot, rng)
        proposal = fit_proposal(target, laplace)
        geometry = self._tuner.geometry(laplace, pilot, conditional, rng)
        jumps = np.array(WARMUP_JUMPS * (proposal is not None) if settings.jumps is None else settings.jumps)
        step_size = np.array(effect.size**-0.25)

        states = []
        for _ in range(settings.chains):
            # Starts are wider than the posterior, as R-hat assumes.
            theta = mode + root @ rng.uniform(-2, 2, len(mode))
            conditional.update(target.field_gaussian(theta, pilot))
            residual = rng.standard_normal(target.model.shape) if target.has_noise else None
            states.append(ChainState(Position(theta, draw_field(conditional, rng), residual), step_size, np.array(1.0)))
        return Tuning(beta, effect, laplace, geometry, proposal, jumps, np.array(decoupled)), states

    def refresh(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Tuning,
        states: Sequence[ChainState],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Tuning, list[ChainState]]:
        target, conditional = self.target, self._conditional(observations, bool(tuning.decoupled))
        first, last = (self.refresh_points(settings.warmup)[at] == iteration for at in (0, -1))
        kept = slice(iteration // 2 if first else 0, None)
        drawn = np.concatenate([draws.theta[kept] for draws in history])
        # Earlier draws stay in, but the oldest, which are the pilot's, give way as warm-up's own grow in number.
        thetas = np.concatenate([drawn, tuning.thetas[: max(len(tuning.thetas) - len(drawn) // 4, 4 + drawn.shape[1])]])
        beta = np.asarray(self._search.beta(drawn.mean(axis=0)))
        effect = np.mean([draws.effect[kept].mean(axis=0, dtype=float) for draws in history], axis=0)
        pilot = target.expand(observations, beta, effect)
        rng = stream(settings.seed, "refresh", iteration)
        geometry = self._tuner.geometry(thetas, pilot, conditional, rng)
        proposal = fit_proposal(target, thetas)

        jumps = tuning.jumps
        if last and settings.jumps is None and jumps:
            cells, degree = effect.size * (2 + target.has_noise) // 3, int(geometry.preconditioner.degree)
            jumps = np.array(choose_jumps(self._progress(history, int(jumps)), cells, degree, conditional.cost))
        return Tuning(beta, effect, thetas, geometry, proposal, jumps, tuning.decoupled), list(states)

    def _progress(self, history: Sequence[Draws], jumps: int) -> Progress:
        hyper = self.coordinates.hyper
        after_nuts = np.stack([draws.theta[:, hyper] for draws in history])
        after_jumps = np.stack([draws.statistics["theta_after_jumps"][:, hyper] for draws in history])
        variance = 2 * after_nuts.var(axis=(0, 1)) + 1e-300
        return Progress(
            np.square(after_nuts - after_jumps).mean(axis=(0, 1)) / variance,
            np.square(after_jumps[:, 1:] - after_nuts[:, :-1]).mean(axis=(0, 1)) / variance,
            jumps,
            float(np.mean([draws.statistics["n_steps"] for draws in history])),
        )

    def advance(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Tuning,
        state: ChainState,
        chain: int,
        iterations: range,
        tick: Callable[[], None],
    ) -> tuple[ChainState, Draws]:
        pilot: Pilot = self.target.expand(observations, tuning.beta, tuning.effect)
        geometry = jax.device_put(tuning.geometry)
        jumper = None
        if tuning.jumps and tuning.proposal is not None:
            conditional = self._conditional(observations, bool(tuning.decoupled))
            jumper = Jumper(self.target, pilot, tuning.proposal, conditional)
        adapting = iterations.start < settings.warmup
        refreshed = max(point for point in (0, *self.refresh_points(settings.warmup)) if point <= iterations.start)
        position, step_size, stride = state.position, float(state.step_size), float(state.stride)

        records: list[tuple[Any, ...]] = []
        for iteration in iterations:
            rng, acceptance = stream(settings.seed, "chain", chain, iteration), np.nan
            if jumper:
                position, acceptance = jumper.jump(position, int(tuning.jumps), stride, rng)
                if adapting:
                    stride = float(np.clip(stride * np.exp(0.1 * (acceptance - JUMP_ACCEPTANCE)), 0.02, 1))
            after_jumps = position.theta
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            position, effect, row = self._transition(key, position, np.float64(step_size), geometry, pilot)
            row = np.asarray(row)
            if adapting:
                # The whitening makes the first guess good, and dual averaging's wide swings would cost long trees.
                miss = np.nan_to_num(row[STATISTICS.index("acceptance_rate")]) - settings.target_accept
                step_size *= np.exp(miss * (iteration - refreshed + 1) ** -0.6)
            records.append((position.theta, effect, row, acceptance, after_jumps))
            tick()

        theta, effects, table, acceptances, moved = (np.array(column) for column in zip(*records, strict=True))
        statistics = dict(zip(STATISTICS, table.T, strict=True)) | {"jump_acceptance_rate": acceptances}
        if adapting:
            statistics["theta_after_jumps"] = moved
        return jax.device_get(ChainState(position, np.array(step_size), np.array(stride))), Draws(
            theta, effects, statistics
        )
